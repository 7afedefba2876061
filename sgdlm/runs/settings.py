"""Settings are resolved once, when a store is made, and hold for its whole life."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.config import LEVEL_SETTINGS, READ_SETTINGS, RUNTIME_SETTINGS, Config
from sgdlm.errors import InputError
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Spacing
from sgdlm.inputs.tables import read_parents, read_sectors
from sgdlm.model.constants import Constants
from sgdlm.runs.messages import row_word
from sgdlm.store.schema import FORECASTS_OF
from sgdlm.wording import listing

MODEL_NAME = "sgdlm"
MIN_TRAINING_DAYS = 20
_MIN_TUNING_DAYS = 10
_DEFAULT_TRAINING_DAYS, _TRAINING_SHARE = 250, 0.8
# Settings that are newer than some stores, with the values that give those stores' model.
_IF_NOT_STORED: dict[str, Any] = {"factors": 0} | dict.fromkeys(LEVEL_SETTINGS)
_MOST_AUTOMATIC_FACTORS = 10


def changed(config: Config, **changes: Any) -> Config:
    return Config(**{name: getattr(config, name) for name in config.model_fields_set} | changes)


def asked(given: Config) -> dict[str, Any]:
    """The settings that the user has not left open."""
    return {name: value for name, value in given if name in given.model_fields_set and value is not None}


def reading(config: Config) -> dict[str, Any]:
    """The settings that say how the input is written."""
    return config.model_dump(include=set(READ_SETTINGS))


def with_reading_found(config: Config, quotes: Quotes) -> Config:
    found = quotes.found._asdict()
    return changed(config, **{name: value for name, value in found.items() if value is not None})


def with_files_read(config: Config) -> Config:
    """The store must not depend on files that may change, nor on the working directory."""
    if isinstance(config.parents, Path):
        config = changed(config, parents=read_parents(config.parents))
    if isinstance(config.sectors, Path):
        config = changed(config, sectors=read_sectors(config.sectors))
    return changed(config, predictors=config.predictors.resolve()) if config.predictors else config


def resolve(config: Config, times: np.ndarray) -> Config:
    """Fill in the preset, and the dates from the first of the input's days `times`."""
    days = times.astype("datetime64[D]")
    row = row_word(Spacing.of(times))
    if config.tune_until:
        days = _until_tuned(config, days, row)
    if config.train_until:
        training = int(np.searchsorted(days, np.datetime64(config.train_until), side="right"))
    else:
        training = _DEFAULT_TRAINING_DAYS if len(days) > _DEFAULT_TRAINING_DAYS else len(days) // 2
        if config.values == "levels":  # Seasons and discounts are chosen on them, and need many.
            training = max(int(_TRAINING_SHARE * len(days)), min(MIN_TRAINING_DAYS, len(days) - 1))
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
    dates = {
        "train_until": config.train_until or days[training - 1].item(),
        "forecast_from": config.forecast_from or days[-1 if config.tune_until else training].item(),
    }
    return Config(**dict(config.expanded()) | dates)


def _until_tuned(config: Config, days: np.ndarray, row: str) -> np.ndarray:
    """The days up to `tune_until`. The last one's close may issue the first forecast."""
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


def with_factors_counted(config: Config, series: int) -> Config:
    """If it is left open: one factor up to 14 series, three for 50, eight for 400 and ten at most."""
    if config.factors is not None:
        return config
    return changed(config, factors=min(max(round(0.4 * series**0.5), 1), _MOST_AUTOMATIC_FACTORS))


def lasting_settings(config: Config) -> dict[str, Any]:
    """As JSON. A newer setting that is off is left out, so that earlier releases can go on with the store."""
    settings = config.model_dump(mode="json", exclude=set(RUNTIME_SETTINGS))
    return {
        name: value for name, value in settings.items() if (name, value) not in list(_IF_NOT_STORED.items())
    }


def as_attributes(config: Config, constants: Mapping[str, float]) -> dict[str, str]:
    attributes = {"model": MODEL_NAME, "settings": json.dumps(lasting_settings(config), sort_keys=True)}
    attributes |= {FORECASTS_OF: "levels"} if config.values == "levels" else {}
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
    return Config(**_IF_NOT_STORED | json.loads(store.attrs["settings"]))


def reconcile(stored: Config, given: Config) -> Config:
    """The store's settings, with those given that leave its model as it is."""
    free = RUNTIME_SETTINGS | READ_SETTINGS | ({"predictors"} if stored.predictors else set())
    free -= {"values"} if "levels" in (stored.values, given.values) else set()
    differences = [
        f"{name} is {_brief(getattr(stored, name))} in the store, not {_brief(value)}"
        for name, value in asked(given).items()
        if name not in free and value != getattr(stored, name)
    ]
    if differences:
        raise InputError(
            f"these settings would change the stored model: {'; '.join(differences)}. Use a new store."
        )
    return changed(stored, **asked(given))


def _brief(value: object) -> str:
    text = str(value)
    return text if len(text) <= 60 else text[:57] + "..."
