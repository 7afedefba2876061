"""Giving a store back its settings, if they were only in the root's attributes and xarray replaced those.

What the store shows is inferred, and the user gives the rest. Nothing is written until those settings have
reproduced every stored day's filtering, every saved state, and the first and last forecasts.
"""

import logging
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.config import READ_SETTINGS, Config
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.selection import open_engine
from sgdlm.errors import InputError, NumericalError, SgdlmWarning
from sgdlm.filter.day import filter_day
from sgdlm.filter.membership import initial_state
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.io.calendar import following_sessions
from sgdlm.io.returns import Source, load_quotes
from sgdlm.io.root import METADATA_FILE, Root, SettingsLostError, StorePath, local_path, read_root
from sgdlm.io.schema import VARIABLES, Row, as_dataset
from sgdlm.io.states import read_state
from sgdlm.io.store import open_commit
from sgdlm.io.writer import restore_attributes
from sgdlm.runs import settings
from sgdlm.runs.event_log import EventLog
from sgdlm.runs.new_store import read_split
from sgdlm.runs.saved_states import Arrays, restore_state, state_arrays
from sgdlm.runs.sgdlm_run import SgdlmRun
from sgdlm.runs.specification import specify
from sgdlm.runs.tuning import tune
from sgdlm.universe.panel import Panel, aligned, day_of
from sgdlm.wording import describe_settings

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("sgdlm")

# Of the largest value compared. It admits float32 rounding, and not one draw more in ten thousand.
_TOLERANCE = 5e-6
_SLAB_DAYS = 64
_LAST_FORECASTS = 3
# Of a typical return: prices that were revised or rounded differ by less, and misread ones by more.
_MISREAD_SHARE = 0.25
# The default preset's with the market parent, in the earliest stores.
_EARLIER_DELTA_GAMMA = 0.994
# Prices are not among a store's rows.
_NOT_REPLAYED = {"record.prices"}


class _MismatchError(Exception):
    """What the settings fail to reproduce."""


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
    except _MismatchError as mismatch:
        raise InputError(
            f'{store}: the store has lost its settings, as happens with to_zarr(mode="a"), and those given '
            f"are not the ones it was made with: {mismatch}. Nothing was changed. Give all the settings of "
            "its first run, on the same kind of device, or restore the store from a backup."
        ) from None
    attrs = as_dataset([], [], {}, settings.as_attributes(config, specify(config).constants)).attrs
    restore_attributes(store, attrs, root.state)
    unconfirmed += _unconfirmed(config, stored)
    warnings.warn(
        f"{store}: its lost settings are restored, and reproduce its {root.rows:,} days. Other values of "
        f"these might too, so check them: {describe_settings(config.model_dump(include=set(unconfirmed)))}.",
        SgdlmWarning,
        stacklevel=2,
    )


def _completed(given: Config, stored: xr.Dataset, first: Arrays) -> Config:
    """With all that the store shows. `first` is the state before its first row."""
    general = first.get("factors.columns", np.empty((0, 0), int))
    shown: dict[str, Any] = {
        "horizon": stored.sizes["horizon"],
        "lags": first["lags"].shape[1],
        "market": "(market)" in stored["node"].values.tolist(),
    }
    asked = {name: value for name, value in given if name in given.model_fields_set and value is not None}
    for name, value in shown.items():
        if asked.get(name, value) != value:
            raise _MismatchError(f"{name} is {value} in the store, not {asked[name]}")
    if asked.get("factors") and not general.size:
        raise _MismatchError("it was made without factors")
    optional = {"calendar": "target_time", "predictors": "predictor_value", "portfolios": "value_at_risk"}
    for name, variable in optional.items():
        if bool(asked.get(name)) != (variable in stored):
            raise _MismatchError(f"it was made {'with' if variable in stored else 'without'} {name}")
    if given.portfolios and sorted(given.portfolios) != stored["portfolio"].values.tolist():
        raise _MismatchError(f"its portfolios are {', '.join(stored['portfolio'].values.tolist())}")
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
    issuing = _forecast_rows(stored)
    train_until = given.train_until or days[0]
    if not days[0] <= train_until < days[1]:
        raise _MismatchError(f"train_until is {days[0]} in the store, not {train_until}")
    if not len(issuing):
        if not given.forecast_from or given.forecast_from <= days[-1]:
            raise _MismatchError(f"it has no forecasts yet, so forecast_from is later than {days[-1]}")
        return {"train_until": train_until}
    row = issuing[0]
    forecast_from = given.forecast_from or days[row + 1]
    if forecast_from > days[row + 1] or (row and forecast_from <= days[row]):
        raise _MismatchError(f"forecast_from is {days[row + 1]} in the store, not {forecast_from}")
    return {"train_until": train_until, "forecast_from": forecast_from}


def _forecast_rows(stored: xr.Dataset) -> np.ndarray:
    return np.flatnonzero(np.isfinite(stored["min_variance_weight"].values).any(axis=1))


def _with_reading(config: Config, source: Source, stored: xr.Dataset) -> tuple[Config, list[str]]:
    """With the way that the input is written; and those settings' names, if no stored day checks them."""
    quotes = load_quotes(source, **config.model_dump(include=set(READ_SETTINGS)))
    found = {name: value for name, value in quotes.found._asdict().items() if value is not None}
    published = stored["observed"].values
    read = aligned(quotes.returns, stored["time"].values, stored["series"].values.tolist())
    both = np.isfinite(read + published) & (published != 0)
    if not both.any():
        return settings.changed(config, **found), sorted(READ_SETTINGS)
    read, published = read[both], published[both]
    # Simple returns that are taken for log-returns, or the reverse, are close but follow a curve.
    error, *curved = (np.median(np.abs(read - published - bend * published**2)) for bend in (0, 0.5, -0.5))
    if error > min(_MISREAD_SHARE * np.median(np.abs(published)), 10 * min(curved)):
        raise _MismatchError("the input's returns are not the stored ones; check values, percent and column")
    return settings.changed(config, **found), []


def _candidates(config: Config, given: Config, source: Source, client: "Client | None") -> Iterator[Config]:
    """Discounts that were not given were tuned, or were the preset's of the time."""
    filled = Config(**dict(config.expanded()))
    if config.tune_until and None in (given.delta_phi, given.delta_gamma, given.beta):
        try:
            split = read_split(source, config)
        except InputError as error:
            raise _MismatchError(
                f"its discounts were tuned, and tuning them again failed ({error})"
            ) from None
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
                _replay(config, store, root, stored, engine)
            except (_MismatchError, NumericalError) as mismatch:
                mismatches.append(str(mismatch))
            else:
                return config
    raise _MismatchError(mismatches[0])


def _replay(config: Config, store: Path, root: Root, stored: xr.Dataset, engine: DrawingEngine) -> None:
    spec, saved = specify(config), root.checkpoints | {root.rows: root.state}
    # Earlier releases carried paths forward a little differently, and every setting bears on the first day.
    stored, config = stored.isel(horizon=[0]), settings.changed(config, horizon=1)
    nodes = stored["node"].values.tolist()
    if (aggregates := nodes[: len(nodes) - stored.sizes["series"]]) != list(spec.aggregate_names):
        raise _MismatchError(f"its sectors and aggregates are {', '.join(aggregates) or 'none'}")
    if config.calendar:
        targets = following_sessions(config.calendar, stored["time"].values, config.horizon)
        # A calendar's end moves on with its releases.
        if ((targets != stored["target_time"].values) & stored["target_time"].notnull().values).any():
            raise _MismatchError(f"its target_time does not follow the calendar {config.calendar}")
    state = restore_state(read_state(store, saved[0]), spec)
    _check_start(state, spec)
    issuing = _forecast_rows(stored).tolist()
    forecast = {*issuing[:1], *issuing[-_LAST_FORECASTS:]}
    for start in range(0, root.rows, _SLAB_DAYS):
        slab = stored.isel(time=slice(start, start + _SLAB_DAYS))
        filtered = slab.drop_vars([name for name in slab.data_vars if "horizon" in slab[name].dims]).load()
        panel = Panel.of_stored(filtered)
        for day, close in enumerate(panel):
            eve, (state, row) = state, filter_day(state, close, spec, engine)
            if row["status"][eve.layout.members].any():  # Releases differ in how they score a day with gaps.
                del row["log_score"]
            _check_row(row, filtered.isel(time=day))
            if (number := start + day) in forecast:
                run = SgdlmRun(
                    config, spec, eve, panel.days(slice(day, day + 1)), engine, None, EventLog(), set()
                )
                ((_, row),) = run.completed(iter([(state, row)]), eve if number else None)
                row.pop("target_time", None)
                _check_row(row, slab.isel(time=day))
            if number + 1 in saved:
                arrays = read_state(store, saved[number + 1])
                _check_state(state_arrays(state), arrays, f"the state saved on {day_of(close.time)}")
                state = restore_state(arrays, spec)


def _check_start(first: State, spec: Spec) -> None:
    """Some settings act when a store is made, and perhaps on no day since."""
    history = first.history
    if len(spec.evolution) > first.prior.mean.shape[1]:
        raise _MismatchError("evolution has more rows than its series have states")
    made = initial_state(history, first.layout.members, history.returns.astype(float), spec)
    # Only the paper's priors start without a warm-up.
    if np.array_equal(made.prior.dof, first.prior.dof) != (spec.priors == "paper"):
        raise _MismatchError(f"its priors are not {spec.priors!r}")
    keys = {"layout.quota", "layout.weights", "factors.columns"}
    if len(history.returns) < history.rows_kept:  # The state still has all the training days.
        keys.add("layout.parents")
    wanted = {key: values for key, values in state_arrays(first).items() if key in keys}
    _check_state(state_arrays(made), wanted, "its first choice of parents and sectors")


def _check_row(row: Row, day: xr.Dataset) -> None:
    for name in row.keys() & VARIABLES.keys() & set(map(str, day.data_vars)):
        values, published = np.asarray(row[name]), day[name].values
        corner = published[tuple(map(slice, values.shape))]
        if not _agree(values, np.asarray(corner)):
            raise _MismatchError(f"they do not give its {name} of {day_of(row['time'])}")


def _check_state(replayed: Arrays, saved: Mapping[str, np.ndarray], subject: str) -> None:
    for key in sorted(saved.keys() - _NOT_REPLAYED):
        if key not in replayed or not _agree(replayed[key], saved[key]):
            raise _MismatchError(f"they do not give {subject}")
    if "prior.scale" in saved:
        # The level's variance is too small to count beside the coefficients', and shows delta_phi.
        ours, theirs = (np.linalg.diagonal(each["prior.scale"]) for each in (replayed, saved))
        if not np.allclose(ours, theirs, rtol=_TOLERANCE, atol=0):
            raise _MismatchError(f"they do not give {subject}")


def _agree(values: np.ndarray, saved: np.ndarray) -> bool:
    if values.shape != saved.shape or saved.dtype.kind != "f":
        return values.tolist() == saved.tolist()
    size = np.abs(saved[np.isfinite(saved)]).max(initial=0)
    return np.allclose(values, saved, rtol=0, atol=_TOLERANCE * size, equal_nan=True)


def _unconfirmed(config: Config, stored: xr.Dataset) -> list[str]:
    """The settings that act so seldom that the stored days may not have put them to the test."""
    names = ["jump_limit", "reselect_days", "parent_rule"]
    names += ["ridge"] if config.parent_rule == "regression" else []
    names += [] if "importance" in stored["recoupling"].values.tolist() else ["importance_draws"]
    names += [] if len(_forecast_rows(stored)) else ["forecast_from", "draws", "seed"]
    # Their entries for series that have not traded yet.
    return [*names, "portfolios", "sectors", "aggregates", "series_discounts"]
