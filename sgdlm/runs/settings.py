"""Settings are resolved once, when a store is made, and hold for its whole life."""

import json
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.config import PRESETS, READ_SETTINGS, RUNTIME_SETTINGS, Config, changed
from sgdlm.errors import InputError
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Spacing
from sgdlm.inputs.tables import read_parents, read_sectors
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.model.constants import Constants
from sgdlm.values.choice import values_class
from sgdlm.values.kinds import kind_named
from sgdlm.wording import listing

MODEL_NAME = "sgdlm"
_MIN_TUNING_DAYS = 10
# Parents that must carry the whole market move faster than those of what factors leave.
_DEFAULT_WITHOUT_FACTORS = {"delta_gamma": 0.992, "beta": 0.97}
_LEAST_DOF_WITHOUT_FACTORS = 5.0  # No taper tames their tails.


def asked(given: Config) -> dict[str, Any]:
    """Pick the settings that the user has not left open."""
    return {name: value for name, value in given if name in given.model_fields_set and value is not None}


def with_files_read(config: Config) -> Config:
    """Put tables in place of their files. A store must not depend on those, nor on the working directory."""
    if isinstance(config.parents, Path):
        config = changed(config, parents=read_parents(config.parents, config.encoding))
    if isinstance(config.sectors, Path):
        config = changed(config, sectors=read_sectors(config.sectors, config.encoding))
    return changed(config, predictors=config.predictors.resolve()) if config.predictors else config


def with_preset(given: Config) -> Config:
    """Fill in what is left open from the preset, as the kind of values changes it."""
    kind = kind_named(given.values)
    preset = PRESETS[given.preset] | dict(kind.presets.get(given.preset, {})) | {"draws": kind.draws}
    if given.preset == "default" and given.factors == 0:
        preset |= _DEFAULT_WITHOUT_FACTORS | {"tail_dof": max(preset["tail_dof"], _LEAST_DOF_WITHOUT_FACTORS)}
    return Config(**preset | asked(given))


def resolve(given: Config, quotes: Quotes) -> Config:
    """Fill in the preset, and all that a new store takes from its first input."""
    found = {name: value for name, value in quotes.found._asdict().items() if value is not None}
    config = with_preset(changed(given, **found))
    dates = _dates(config, quotes.observed["time"].values)
    series = int(quotes.until(np.datetime64(dates["train_until"])).observed.notnull().any("time").sum())
    factors = (
        kind_named(config.values).automatic_factors(series) if config.factors is None else config.factors
    )
    return changed(config, **dates, factors=factors)


def _dates(config: Config, times: np.ndarray) -> dict[str, date]:
    days, row = times.astype("datetime64[D]"), Spacing.of(times).row_name
    if config.tune_until:
        days = _until_tuned(config, days, row)
    if config.train_until:
        training = int(np.searchsorted(days, np.datetime64(config.train_until), side="right"))
    else:
        training = values_class(config).training_rows(len(days))
        if config.forecast_from:
            training = min(training, int(np.searchsorted(days, np.datetime64(config.forecast_from))))
    needed = MIN_TRAINING_DAYS + config.lags
    if training < needed:
        raise InputError(
            f"too little history: {training} rows to train on, and at least {needed} are needed. "
            "Supply more rows, or a later --train-until."
        )
    if config.tune_until and len(days) - training < _MIN_TUNING_DAYS:
        raise InputError(
            f"{len(days) - training} {row}s lie between the training data and tune_until, and tuning needs "
            f"{_MIN_TUNING_DAYS}. Pass a later --tune-until, or an earlier --train-until."
        )
    if training == len(days):
        raise InputError(
            f"no {row} follows the training data, which end on {days[-1]}. Pass an earlier --train-until."
        )
    return {
        "train_until": config.train_until or days[training - 1].item(),
        "forecast_from": config.forecast_from or days[-1 if config.tune_until else training].item(),
    }


def _until_tuned(config: Config, days: np.ndarray, row: str) -> np.ndarray:
    """Keep the days up to `tune_until`. The last one's close may issue the first forecast."""
    end = np.datetime64(config.tune_until)
    if not len(days) or not days[0] <= end <= days[-1]:
        raise InputError(f"tune_until {end} lies outside the input's {row}s. Choose one among them.")
    days = days[days <= end]
    if config.forecast_from and np.datetime64(config.forecast_from) < days[-1]:
        raise InputError(
            f"forecast_from {config.forecast_from} is before tune_until {end}. "
            f"Forecasts must start after the {row}s that chose the discounts."
        )
    return days


def lasting_settings(config: Config) -> dict[str, Any]:
    """Return those that a store keeps, as JSON."""
    return config.model_dump(mode="json", exclude=set(RUNTIME_SETTINGS))


def as_attributes(config: Config, constants: Mapping[str, float]) -> dict[str, str]:
    attributes = {"model": MODEL_NAME, "settings": json.dumps(lasting_settings(config), sort_keys=True)}
    attributes |= kind_named(config.values).attributes
    return attributes | {"constants": json.dumps(constants, sort_keys=True)} if constants else attributes


def stored_constants(store: xr.Dataset) -> Constants | None:
    if not stored_config(store).factors:
        return None
    saved = json.loads(store.attrs.get("constants", "{}"))
    if odd := sorted(set(saved) ^ set(Constants._fields)):
        raise InputError(
            f"the store's attribute 'constants' does not fit this release in {listing(odd)}. "
            "Upgrade sgdlm, or restore the store from a backup."
        )
    return Constants(**saved)


def stored_config(store: xr.Dataset) -> Config:
    if store.attrs["model"] != MODEL_NAME:
        raise InputError(
            f"this store holds the baseline {store.attrs['model']!r}, which has no SGDLM to draw from."
        )
    return Config(**json.loads(store.attrs["settings"]))


def check_same_model(stored: Config, wanted: Mapping[str, Any]) -> None:
    """Refuse `wanted` settings that would change a store's model."""
    free = RUNTIME_SETTINGS | READ_SETTINGS | ({"predictors"} if stored.predictors else set())
    free -= set() if kind_named(stored.values) is kind_named(wanted.get("values")) else {"values"}
    differences = [
        f"{name} is {_brief(getattr(stored, name))} in the store, not {_brief(value)}"
        for name, value in wanted.items()
        if name not in free and value != getattr(stored, name)
    ]
    if differences:
        raise InputError(
            f"these settings would change the stored model: {'; '.join(differences)}. Use a new store."
        )


def _brief(value: object) -> str:
    text = str(value)
    return text if len(text) <= 60 else text[:57] + "..."
