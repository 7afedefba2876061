"""The filter's state at any stored close, without changing the store."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.errors import InputError
from sgdlm.filter.day import filter_day, screen_and_step
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.step import StepResult
from sgdlm.inputs.calendar import sessions_skipped
from sgdlm.inputs.days import Day, as_day
from sgdlm.inputs.panel import Panel, day_of
from sgdlm.model.constants import Constants
from sgdlm.runs.origin import Forecasts, Whole, resumable
from sgdlm.runs.settings import stored_config, stored_constants
from sgdlm.runs.specification import specify
from sgdlm.runs.upgrade import with_trading_days
from sgdlm.store.saved_states import restore_state


class Snapshot(NamedTuple):
    state: State
    config: Config
    constants: Constants | None
    engine: Engine

    @property
    def spec(self) -> Spec:
        return specify(self.config, self.constants)


def rows_until(stored: xr.Dataset, day: Day | None) -> int:
    """How many rows there were at the last close on or before `day`."""
    times = stored["time"].values
    if day is None:
        return len(times)
    wanted = as_day(day)
    if not times[0] <= wanted <= times[-1]:
        raise InputError(
            f"{wanted} is outside the store, which runs from {day_of(times[0])} to {day_of(times[-1])}."
        )
    return int(np.searchsorted(times, wanted, side="right"))


def close_of(forecasts: Forecasts, as_of: Day | None) -> tuple[Whole, int]:
    """The run, and its rows up to the close that is asked of it."""
    whole, rows = resumable(forecasts)
    return whole, rows if as_of is None else rows_until(whole.dataset, as_of)


def replay_step(whole: Whole, rows: int) -> tuple[Snapshot, StepResult]:
    """The eve of one stored day, and that day's step done again."""
    eve, stored = snapshot(whole, rows - 1), whole.dataset
    if not eve.state.history.trading and restore_state(whole.state_by(rows)[1], eve.spec).history.trading:
        history = with_trading_days(eve.state.history, stored, eve.config.values == "prices")
        eve = eve._replace(state=eve.state._replace(history=history))
    (close,) = _as_panel(stored, slice(rows - 1, rows), eve.state, eve.spec)
    return eve, screen_and_step(eve.state, close, eve.spec, eve.engine)[1]


def snapshot(whole: Whole, rows: int, threads: int | None = None) -> Snapshot:
    """Replay from the nearest checkpoint."""
    stored = whole.dataset
    config, constants = stored_config(stored), stored_constants(stored)
    spec, engine = specify(config, constants), CpuEngine(threads)
    saved, arrays = whole.state_by(rows)
    state = restore_state(arrays, spec)
    # A checkpoint has the names of its day.
    labels = tuple(stored["series"].values[: len(state.series)].tolist())
    state = state._replace(history=state.history._replace(series=labels))
    for close in _as_panel(stored, slice(saved, rows), state, spec):
        state, _ = filter_day(state, close, spec, engine)
    return Snapshot(state, config, constants, engine)


def _as_panel(stored: xr.Dataset, rows: slice, eve: State, spec: Spec) -> Panel:
    panel = Panel.of_stored(stored.isel(time=rows))
    if not (spec.calendar and eve.history.spacing.daily):
        return panel
    return replace(panel, skipped=sessions_skipped(spec.calendar, eve.time, panel.times))
