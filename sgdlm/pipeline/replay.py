"""The filter's state at any stored close, without changing the store."""

from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.errors import InputError
from sgdlm.io.root import StorePath
from sgdlm.io.schema import Status
from sgdlm.io.store import load_state, open_store
from sgdlm.pipeline.day import step, take_in
from sgdlm.pipeline.learning import Lesson
from sgdlm.pipeline.panel import Panel, day_of
from sgdlm.pipeline.settings import stored_config
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure

Day = str | date | np.datetime64


class Snapshot(NamedTuple):
    state: State
    structure: Structure
    config: Config
    engine: Engine


class Relived(NamedTuple):
    before: State
    lesson: Lesson
    config: Config


def rows_until(stored: xr.Dataset, day: Day | None) -> int:
    """How many rows there were at the last close on or before `day`."""
    times = stored["time"].values
    if day is None:
        return len(times)
    try:
        wanted = np.datetime64(pd.Timestamp(date.fromisoformat(day) if isinstance(day, str) else day).date())
    except (ValueError, TypeError):
        raise InputError(f"{day!r} is not a date. Write it as YYYY-MM-DD.") from None
    if not times[0] <= wanted <= times[-1]:
        raise InputError(
            f"{wanted} is outside the store, which runs from {day_of(times[0])} to {day_of(times[-1])}."
        )
    return int(np.searchsorted(times, wanted, side="right"))


def snapshot(store: StorePath, as_of: Day | None) -> Snapshot:
    """Replay from the nearest checkpoint."""
    stored = open_store(store)
    return _replay(store, stored, rows_until(stored, as_of))


def relive(store: StorePath, as_of: Day | None) -> Relived:
    """Learn from one stored day again."""
    stored = open_store(store)
    rows = rows_until(stored, as_of)
    state, structure, config, engine = _replay(store, stored, rows - 1)
    (close,) = _as_panel(stored.isel(time=[rows - 1]))
    *_, lesson = take_in(state, structure, close, config, engine)
    return Relived(state, lesson, config)


def _replay(store: StorePath, stored: xr.Dataset, rows: int) -> Snapshot:
    config = stored_config(stored)
    saved, arrays = load_state(store, rows)
    state = State.from_arrays(arrays)
    structure, engine = Structure.of(state), CpuEngine()
    days = stored.isel(time=slice(saved, rows))
    for close in _as_panel(days):
        state, _ = step(state, structure, close, config, engine)
        structure = Structure.of(state, structure)
    return Snapshot(state, structure, config, engine)


def _as_panel(days: xr.Dataset) -> Panel:
    observed = days["observed"].values
    listed = (days["status"].values & Status.NOT_LISTED == 0).sum(axis=1)
    predictors = (
        days["predictor_value"].values if "predictor_value" in days else np.empty((*observed.shape, 0))
    )
    series, prices = tuple(days["series"].values.tolist()), np.full_like(observed, np.nan)
    return Panel(days["time"].values, series, listed, observed, prices, (), predictors)
