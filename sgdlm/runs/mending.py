"""Giving a store back its settings, if they were only in the root's attributes and xarray replaced those.

What the store shows is inferred, and the user gives the rest. Nothing is written until those settings have
passed the checks of `reproduction.py`.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.config import READ_SETTINGS, Config
from sgdlm.engines.selection import open_engine
from sgdlm.errors import InputError, NumericalError
from sgdlm.inputs.panel import aligned
from sgdlm.inputs.quotes import Source, load_quotes
from sgdlm.runs import settings
from sgdlm.runs.messages import warn
from sgdlm.runs.new_store import read_split
from sgdlm.runs.reproduction import MismatchError, check_reproduces, forecast_rows
from sgdlm.runs.specification import specify
from sgdlm.runs.tuning import tune
from sgdlm.store.metadata import METADATA_FILE
from sgdlm.store.reader import open_commit
from sgdlm.store.root import Root, SettingsLostError, StorePath, local_path, read_root
from sgdlm.store.schema import as_dataset
from sgdlm.store.states import SavedState, read_state
from sgdlm.store.writer import restore_attributes
from sgdlm.wording import describe_settings

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("sgdlm")

# Of a typical return: prices that were revised or rounded differ by less, and misread ones by more.
_MISREAD_SHARE = 0.25
# The default preset's with the market parent, in the earliest stores.
_EARLIER_DELTA_GAMMA = 0.994


def mend_if_lost(source: Source, store: StorePath, given: Config, client: "Client | None") -> None:
    """Restore the store's attributes if it has lost them, or else do nothing."""
    path = local_path(store)
    try:
        if (path / METADATA_FILE).is_file():
            read_root(path)
    except OSError:
        return  # The writer says why the path cannot be used.
    except SettingsLostError as lost:
        if not lost.root.checkpoints:
            raise
        _mend(source, path, lost.root, given, client)


def _mend(source: Source, store: Path, root: Root, given: Config, client: "Client | None") -> None:
    stored = open_commit(store, root)[list(root.arrays)]
    _log.info("%s has lost its settings: checking those given against its %d days", store, root.rows)
    try:
        config = _completed(given, stored, read_state(store, root.checkpoints[0]))
        config, unconfirmed = _with_reading(config, source, stored)
        config = _first_that_replays(_candidates(config, given, source, client), store, root, stored, client)
    except MismatchError as mismatch:
        raise InputError(
            f'{store}: the store has lost its settings, as happens with to_zarr(mode="a"), and those given '
            f"are not the ones it was made with: {mismatch}. Nothing was changed. Give all the settings of "
            "its first run, on the same kind of device, or restore the store from a backup."
        ) from None
    attrs = as_dataset([], [], {}, settings.as_attributes(config, specify(config).constants)).attrs
    restore_attributes(store, attrs, root.state)
    unconfirmed += _unconfirmed(config, stored)
    warn(
        f"{store}: its lost settings are restored, and reproduce its {root.rows:,} days. Other values of "
        f"these might too, so check them: {describe_settings(config.model_dump(include=set(unconfirmed)))}."
    )


def _completed(given: Config, stored: xr.Dataset, first: SavedState) -> Config:
    """With all that the store shows. `first` is the state before its first row."""
    general = first.get("factors.columns", np.empty((0, 0), int))
    shown: dict[str, Any] = {
        "horizon": stored.sizes["horizon"],
        "lags": first["lags"].shape[1],
        "market": "(market)" in stored["node"].values.tolist(),
    }
    asked = settings.asked(given)
    for name, value in shown.items():
        if asked.get(name, value) != value:
            raise MismatchError(f"{name} is {value} in the store, not {asked[name]}")
    if asked.get("factors") and not general.size:
        raise MismatchError("it was made without factors")
    optional = {"calendar": "target_time", "predictors": "predictor_value", "portfolios": "value_at_risk"}
    for name, variable in optional.items():
        if bool(asked.get(name)) != (variable in stored):
            raise MismatchError(f"it was made {'with' if variable in stored else 'without'} {name}")
    if given.portfolios and sorted(given.portfolios) != stored["portfolio"].values.tolist():
        raise MismatchError(f"its portfolios are {', '.join(stored['portfolio'].values.tolist())}")
    likely: dict[str, Any] = {
        # The general factors come first, and every series loads on them.
        "factors": int((general == np.arange(general.shape[1])).all(axis=0).sum()),
        "parents": int(first["layout.quota"].max()),
        "recouple": Counter(stored["recoupling"].values.tolist()).most_common(1)[0][0],
    }
    return settings.changed(given, **likely | shown | asked | _dates(given, stored, first["record.time"]))


def _dates(given: Config, stored: xr.Dataset, trained: np.ndarray) -> dict[str, Any]:
    """A given date need not be a trading day, but must divide the days where the store's did."""
    days = np.append(trained, stored["time"].values).astype("datetime64[D]").tolist()
    issuing = forecast_rows(stored)
    train_until = given.train_until or days[0]
    if not days[0] <= train_until < days[1]:
        raise MismatchError(f"train_until is {days[0]} in the store, not {train_until}")
    if not len(issuing):
        if not given.forecast_from or given.forecast_from <= days[-1]:
            raise MismatchError(f"it has no forecasts yet, so forecast_from is later than {days[-1]}")
        return {"train_until": train_until}
    row = issuing[0]
    forecast_from = given.forecast_from or days[row + 1]
    if forecast_from > days[row + 1] or (row and forecast_from <= days[row]):
        raise MismatchError(f"forecast_from is {days[row + 1]} in the store, not {forecast_from}")
    return {"train_until": train_until, "forecast_from": forecast_from}


def _with_reading(config: Config, source: Source, stored: xr.Dataset) -> tuple[Config, list[str]]:
    """With the way that the input is written; and those settings' names, if no stored day checks them."""
    quotes = load_quotes(source, **settings.reading(config))
    config = settings.with_reading_found(config, quotes)
    published = stored["observed"].values
    read = aligned(quotes.returns, stored["time"].values, stored["series"].values.tolist())
    both = np.isfinite(read + published) & (published != 0)
    if not both.any():
        return config, sorted(READ_SETTINGS)
    read, published = read[both], published[both]
    # Simple returns that are taken for log-returns, or the reverse, are close but follow a curve.
    error, *curved = (np.median(np.abs(read - published - bend * published**2)) for bend in (0, 0.5, -0.5))
    if error > min(_MISREAD_SHARE * np.median(np.abs(published)), 10 * min(curved)):
        raise MismatchError("the input's returns are not the stored ones; check values, percent and column")
    return config, []


def _candidates(config: Config, given: Config, source: Source, client: "Client | None") -> Iterator[Config]:
    """Discounts that were not given were tuned, or were the preset's of the time."""
    filled = Config(**dict(config.expanded()))
    if config.tune_until and None in (given.delta_phi, given.delta_gamma, given.beta):
        try:
            split = read_split(source, config)
        except InputError as error:
            raise MismatchError(f"its discounts were tuned, and tuning them again failed ({error})") from None
        yield settings.changed(filled, **tune(split, given, client).chosen)
        return
    yield filled
    if config.market and config.preset == "default" and given.delta_gamma is None:
        yield settings.changed(filled, delta_gamma=_EARLIER_DELTA_GAMMA)


def _first_that_replays(
    candidates: Iterator[Config], store: Path, root: Root, stored: xr.Dataset, client: "Client | None"
) -> Config:
    mismatches = []
    for config in candidates:
        with open_engine(config, client) as engine, threadpool_limits(1):
            try:
                check_reproduces(config, store, root, stored, engine)
            except (MismatchError, NumericalError) as mismatch:
                mismatches.append(str(mismatch))
            else:
                return config
    raise MismatchError(mismatches[0])


def _unconfirmed(config: Config, stored: xr.Dataset) -> list[str]:
    """The settings that act so seldom that the stored days may not have put them to the test."""
    names = ["jump_limit", "reselect_days", "parent_rule"]
    names += ["ridge"] if config.parent_rule == "regression" else []
    names += [] if "importance" in stored["recoupling"].values.tolist() else ["importance_draws"]
    names += [] if len(forecast_rows(stored)) else ["forecast_from", "draws", "seed"]
    # Their entries for series that have not traded yet.
    return [*names, "portfolios", "sectors", "aggregates", "series_discounts"]
