"""Whether settings reproduce a store's filtering, its saved states, and its first and last forecasts."""

from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.filter.day import filter_day
from sgdlm.filter.membership import initial_state
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.inputs.calendar import following_sessions, in_table
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.panel import Panel, day_of
from sgdlm.runs import settings
from sgdlm.runs.sgdlm_run import SgdlmRun
from sgdlm.runs.specification import specify
from sgdlm.store.root import Root
from sgdlm.store.saved_states import restore_state, state_arrays
from sgdlm.store.schema import VARIABLES, Row
from sgdlm.store.states import SavedState, read_state

# Of the largest value compared. It admits float32 rounding, and not one draw more in ten thousand.
_TOLERANCE = 5e-6
_QUANTILE_TOLERANCE = 5e-5  # One draw's rounding is not averaged away.
_CROSSING_DRAWS = 3.5  # that rounding may take across the outcome
_SLAB_DAYS = 64
_LAST_FORECASTS = 3
# Prices are not among a store's rows.
_NOT_REPLAYED = {"record.prices"}


class MismatchError(Exception):
    """What the settings fail to reproduce."""


def forecast_rows(stored: xr.Dataset) -> np.ndarray:
    return np.flatnonzero(np.isfinite(stored["min_variance_weight"].values).any(axis=1))


def check_reproduces(
    config: Config, store: Path, root: Root, stored: xr.Dataset, engine: DrawingEngine
) -> None:
    spec, saved = specify(config), root.checkpoints | {root.rows: root.state}
    # Earlier releases carried paths forward a little differently, and every setting bears on the first day.
    stored, config = stored.isel(horizon=[0]), settings.changed(config, horizon=1)
    nodes = stored["node"].values.tolist()
    if (aggregates := nodes[: len(nodes) - stored.sizes["series"]]) != list(spec.aggregate_names):
        raise MismatchError(f"its sectors and aggregates are {', '.join(aggregates) or 'none'}")
    if config.calendar:
        targets = following_sessions(config.calendar, stored["time"].values, config.horizon)
        # A calendar's end moves on with its releases.
        known = ~np.isnat(targets) & stored["target_time"].notnull().values
        known &= in_table(config.calendar, stored["time"].values)[:, None]
        if (targets != stored["target_time"].values)[known].any():
            raise MismatchError(f"its target_time does not follow the calendar {config.calendar}")
    state = restore_state(read_state(store, saved[0]), spec)
    _check_start(state, spec)
    issuing = forecast_rows(stored).tolist()
    forecast = {*issuing[:1], *issuing[-_LAST_FORECASTS:]}
    for start in range(0, root.rows, _SLAB_DAYS):
        slab = stored.isel(time=slice(start, start + _SLAB_DAYS))
        filtered = slab.drop_vars([name for name in slab.data_vars if "horizon" in slab[name].dims]).load()
        panel = Panel.of_stored(filtered)
        for day, close in enumerate(panel):
            eve, (state, row) = state, filter_day(state, close, spec, engine)
            if not row["status"][eve.layout.members].any():  # Releases differ in scoring a day with gaps.
                row["log_score"] = row["score"]()
            _check_row(row, filtered.isel(time=day), config.draws)
            if (number := start + day) in forecast:
                run = SgdlmRun(
                    config, spec, eve, panel.days(slice(day, day + 1)), engine, None, EventLog(), set()
                )
                ((_, row),) = run.completed(iter([(state, row)]), eve if number else None)
                del row["target_time"], row["log_score"]
                _check_row(row, slab.isel(time=day), config.draws)
            if number + 1 in saved:
                arrays = read_state(store, saved[number + 1])
                _check_state(state_arrays(state), arrays, f"the state saved on {day_of(close.time)}")
                state = restore_state(arrays, spec)


def _check_start(first: State, spec: Spec) -> None:
    """Some settings act when a store is made, and perhaps on no day since."""
    history = first.history
    if len(spec.evolution) > first.prior.mean.shape[1]:
        raise MismatchError("evolution has more rows than its series have states")
    made = initial_state(history, first.layout.members, history.returns.astype(float), spec)
    # Only the paper's priors start without a warm-up.
    if np.array_equal(made.prior.dof, first.prior.dof) != (spec.priors == "paper"):
        raise MismatchError(f"its priors are not {spec.priors!r}")
    keys = {"layout.quota", "layout.weights", "factors.columns"}
    if len(history.returns) < history.rows_kept:  # The state still has all the training days.
        keys.add("layout.parents")
    wanted = {key: values for key, values in state_arrays(first).items() if key in keys}
    _check_state(state_arrays(made), wanted, "its first choice of parents and sectors")


def _check_row(row: Row, day: xr.Dataset, draws: int) -> None:
    for name in row.keys() & VARIABLES.keys() & set(map(str, day.data_vars)):
        values, published = np.asarray(row[name]), day[name].values
        corner = published[tuple(map(slice, values.shape))]
        if not _agree(values, np.asarray(corner), _rounding(name, day, draws)):
            raise MismatchError(f"they do not give its {name} of {day_of(row['time'])}")


def _rounding(name: str, day: xr.Dataset, draws: int) -> float:
    """What more a forecast may differ by, since sweeps may now solve draws that were eliminated."""
    if name in ("pit", "market_pit"):
        return _CROSSING_DRAWS / draws
    if name == "forecast_mean":
        return _TOLERANCE * _size(day["forecast_sd"].values)
    return _QUANTILE_TOLERANCE * _size(day[name].values) if "probability" in day[name].dims else 0.0


def _size(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _check_state(replayed: SavedState, saved: SavedState, subject: str) -> None:
    for key in sorted(saved.keys() - _NOT_REPLAYED):
        if key not in replayed or not _agree(replayed[key], saved[key]):
            raise MismatchError(f"they do not give {subject}")
    if "prior.scale" in saved:
        # The level's variance is too small to count beside the coefficients', and shows delta_phi.
        ours, theirs = (np.linalg.diagonal(each["prior.scale"]) for each in (replayed, saved))
        if not np.allclose(ours, theirs, rtol=_TOLERANCE, atol=0):
            raise MismatchError(f"they do not give {subject}")


def _agree(values: np.ndarray, saved: np.ndarray, slack: float = 0.0) -> bool:
    if values.shape != saved.shape or saved.dtype.kind != "f":
        return values.tolist() == saved.tolist()
    return np.allclose(values, saved, rtol=0, atol=_TOLERANCE * _size(saved) + slack, equal_nan=True)
