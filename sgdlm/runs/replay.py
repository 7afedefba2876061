"""The filter's state at any stored close, without changing the store."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.errors import InputError, warn
from sgdlm.filter.day import filter_day, ready_for, screen_and_step
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.step import StepResult
from sgdlm.inputs.days import Day, as_day
from sgdlm.inputs.panel import day_of
from sgdlm.runs.origin import Forecasts, WholeRun, resumable
from sgdlm.runs.settings import stored_config
from sgdlm.runs.stored_model import REFITTED, stored_panel, stored_spec
from sgdlm.store.saved_states import restore_state


class Snapshot(NamedTuple):
    state: State
    config: Config
    spec: Spec
    engine: Engine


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


def close_of(forecasts: Forecasts, as_of: Day | None) -> tuple[WholeRun, int]:
    """The run, and its rows up to the close that is asked of it."""
    whole, rows = resumable(forecasts)
    rows = rows if as_of is None else rows_until(whole.dataset, as_of)
    refitted = whole.dataset.attrs.get(REFITTED)
    if refitted and day_of(whole.dataset["time"].values[rows - 1]) <= np.datetime64(refitted):
        warn(
            f"the store's forecasts up to {refitted} are those of an earlier model. This answer is the "
            "refitted model's, so it differs from them."
        )
    return whole, rows


def replay_step(whole: WholeRun, rows: int) -> tuple[Snapshot, StepResult]:
    """Return the close before one stored day, and that day's step done again."""
    previous, stored = snapshot(whole, rows - 1), whole.dataset
    (close,) = stored_panel(stored, slice(rows - 1, rows), previous.state, previous.spec)
    previous = previous._replace(state=ready_for(previous.state, close, previous.spec))
    return previous, screen_and_step(previous.state, close, previous.spec, previous.engine)[2]


def snapshot(whole: WholeRun, rows: int, threads: int | None = None) -> Snapshot:
    """Replay from the nearest checkpoint."""
    stored = whole.dataset
    config = stored_config(stored)
    spec, engine = stored_spec(stored, config), CpuEngine(threads)
    saved, arrays = whole.state_by(rows)
    state = restore_state(arrays, spec)
    # A checkpoint has the names of its day.
    labels = tuple(stored["series"].values[: len(state.series)].tolist())
    state = state._replace(history=state.history._replace(series=labels))
    for close in stored_panel(stored, slice(saved, rows), state, spec):
        state, _ = filter_day(state, close, spec, engine)
    return Snapshot(state, config, spec, engine)
