"""The day loop, and committing its rows as it goes."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.errors import NumericalError
from sgdlm.io.calendar import following_sessions
from sgdlm.io.schema import VARIABLES, Row, as_dataset
from sgdlm.io.writer import MemoryWriter, StoreWriter
from sgdlm.pipeline.aggregates import aggregate_names
from sgdlm.pipeline.day import step
from sgdlm.pipeline.forecasting import Forecaster
from sgdlm.pipeline.journal import Journal
from sgdlm.pipeline.panel import Panel, day_of
from sgdlm.pipeline.portfolios import warn_of_cash
from sgdlm.pipeline.settings import as_attributes
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure

Writer = StoreWriter | MemoryWriter
Progress = Callable[[int, int], None]

_COMMIT_DAYS = 64  # the store's chunks are this long
_COMMIT_SECONDS = 60.0
_CHECKPOINT_DAYS = 2 * _COMMIT_DAYS


class Job(NamedTuple):
    config: Config
    state: State  # at the start
    stored_rows: int
    panel: Panel  # the days to do


def filter_days(job: Job, engine: Engine) -> Generator[tuple[State, Row], None, None]:
    """Each day's state and finished row. A day's forecasts are drawn while the next day is filtered."""
    state, structure = job.state, Structure.of(job.state)
    forecaster = Forecaster(job.config, engine)

    def finish(state: State, structure: Structure, row: Row) -> tuple[State, Row]:
        with _dated(state.time):
            return state, forecaster.complete(row, state, structure)

    with ThreadPoolExecutor(1) as background:
        resuming = background.submit(forecaster.resume, state, structure) if job.stored_rows else None
        pending = None
        for close in job.panel:
            with _dated(close.time):
                state, row = step(state, structure, close, job.config, engine)
            structure = Structure.of(state, structure)
            if resuming:
                resuming.result()
            finished = pending.result() if pending else None
            pending = background.submit(finish, state, structure, row)
            if finished:
                yield finished
        if pending:
            yield pending.result()


@contextmanager
def _dated(close: np.datetime64) -> Iterator[None]:
    try:
        yield
    except NumericalError as error:
        raise NumericalError(f"on {day_of(close)}: {error}") from error


def commit_days(
    days: Iterable[tuple[State, Row]], job: Job, writer: Writer, progress: Progress | None
) -> None:
    config, first, stored, panel = job
    optional = {
        "predictor_value": config.predictors,
        "target_time": config.calendar,
        "value_at_risk": config.portfolios,
        "portfolio_return": config.portfolios,
    }
    names = [name for name in VARIABLES if optional.get(name, True)]
    targets = following_sessions(config.calendar, panel.times, config.horizon) if config.calendar else None
    checkpoints = {} if stored else {0: first.to_arrays()}
    rows: list[Row] = []
    cash: set[str] = set()
    journal, last_commit = Journal(first.record), time.monotonic()
    for done, (state, row) in enumerate(days, start=1):
        rows.append(row if targets is None else row | {"target_time": targets[done - 1]})
        journal.note(row, state.series)
        cash.update(row.get("cash", ()))
        if (stored + done) % _CHECKPOINT_DAYS == 0:
            checkpoints[stored + done] = state.to_arrays()
        overdue = time.monotonic() - last_commit > _COMMIT_SECONDS
        if (stored + done) % _COMMIT_DAYS == 0 or done == len(panel) or overdue:
            coords = {
                "series": state.series,
                "node": [*aggregate_names(config), *state.series],
                "slot": range(state.slots),
                "horizon": range(1, config.horizon + 1),
                "predictor": panel.predictor_names,
                "portfolio": sorted(config.portfolios),
            }
            writer.commit(
                as_dataset(rows, names, coords, as_attributes(config)), state.to_arrays(), checkpoints
            )
            rows, checkpoints, last_commit = [], {}, time.monotonic()
        if progress:
            progress(done, len(panel))
    journal.report()
    warn_of_cash(cash)
