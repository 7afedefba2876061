"""Issue each close's forecast, and score it at the next.

Different closes' forecasts are independent, so the filter runs ahead while the engine works on several.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.drawing import MOST_DAYS_AT_ONCE, Begin, DrawingEngine
from sgdlm.engines.samples.request import NO_PORTFOLIOS, Request
from sgdlm.errors import NumericalError
from sgdlm.filter.min_variance import min_variance_weights
from sgdlm.filter.paths import target_times, task_for_days
from sgdlm.filter.record import FilteredDay
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts.issued import ForecastSummary, NextDay, issue, score
from sgdlm.forecasts.record import DayRecord
from sgdlm.forecasts.recorder import IssuedForecast, Recorder
from sgdlm.inputs.panel import dated
from sgdlm.model.arrays import Floats, Integers


class _Close(NamedTuple):
    state: State
    day: FilteredDay | None  # None for the close that the store ends with
    targets: np.ndarray = np.empty(0)
    summary: Callable[[], ForecastSummary] | None = None
    min_variance_weights: Floats | None = None
    steps: Integers = np.empty((0, 0), np.int64)  # as `IssuedForecast` has them


class Forecaster:
    def __init__(self, spec: Spec, recorder: Recorder, engine: DrawingEngine) -> None:
        self._spec, self._recorder, self._forecast, self._engine = spec, recorder, recorder.forecast, engine

    def records(
        self, days: Iterable[tuple[State, FilteredDay]], stored: State | None, count: int
    ) -> Generator[tuple[State, DayRecord], None, None]:
        """Complete the days in order, with their forecasts and with where they fell in the previous close's.

        `stored` is the state at the store's last close, and `count` how many of the days get a forecast.
        """
        previous = None
        with self._engine.analyses(count) as begin, _failure_deferred(days) as good_days:
            closes = self._ahead(_with_next(good_days, stored), begin, count)
            for state, day, targets, summary, weights, steps in closes:
                with dated(state.time):
                    issued = IssuedForecast(state, summary(), weights, steps) if summary else None
                    record = day and self._recorder.record(day, state, targets, issued, previous)
                if record:
                    yield state, record
                previous = issued

    def _ahead(
        self, closes: Iterable[tuple[_Close, FilteredDay | None]], begin: Begin, count: int
    ) -> Iterator[_Close]:
        """Start each close's forecast, and hand the closes on as late as the engine has use for."""
        started: deque[_Close] = deque()
        for (state, day, *_), following in closes:
            # The stored close's draws are made again from their counters, as far as the first day.
            targets = target_times(state, self._spec, self._forecast.horizon if day else 1)
            if not self._issues(state):
                yield from _until_at_most(started, 0)
                yield _Close(state, day, targets)
                continue
            steps = self._recorder.steps(state)
            books = self._recorder.books(state, steps) if day else NO_PORTFOLIOS
            # A book that is closed on some rows needs longer paths than the series do.
            length = int(books.ends.max(initial=0))
            path_times = target_times(state, self._spec, length) if length > len(targets) else targets
            task = task_for_days(state, self._spec, path_times, self._recorder.sum_weights(state))
            request = Request(
                state.layout.plan, task, range(self._forecast.draws), books, keep_paths=bool(day)
            )
            next_day = following and _next_day(state, following, targets[0], task)
            withhold = state.values.kind.withholds_wild_horizons
            analysis = partial(issue, next_day, withhold_wild=withhold) if day else partial(score, next_day)
            room = min(self._engine.days_at_once(request, count), MOST_DAYS_AT_ONCE)
            # The engine is told of its next day first, so that it need not idle while rows are completed.
            summary = begin(request, analysis, room)
            weights = (
                min_variance_weights(state, task.shocks) if day and self._forecast.min_variance else None
            )
            started.append(_Close(state, day, targets, summary, weights, steps))
            yield from _until_at_most(started, room)
        yield from _until_at_most(started, 0)

    def _issues(self, state: State) -> bool:
        """Tell whether a close gets a forecast. The last members stay when delisted, but get none."""
        listed = np.count_nonzero(state.history.listed[state.layout.members])
        return bool(listed and state.time >= self._forecast.first_close)


@contextmanager
def _failure_deferred(
    days: Iterable[tuple[State, FilteredDay]],
) -> Iterator[Iterator[tuple[State, FilteredDay]]]:
    """Hold back a failure of the filter until the days before it are completed."""
    failures: list[NumericalError] = []

    def good_days() -> Iterator[tuple[State, FilteredDay]]:
        try:
            yield from days
        except NumericalError as error:
            failures.append(error)

    yield good_days()
    if failures:
        raise failures[0]


def _with_next(
    days: Iterable[tuple[State, FilteredDay]], stored: State | None
) -> Iterator[tuple[_Close, FilteredDay | None]]:
    """Pair each close with the next day, so that its draws are scored while they exist."""
    close = None if stored is None else _Close(stored, None)
    for state, day in days:
        if close:
            yield close, day
        close = _Close(state, day)
    if close and close.day is not None:
        yield close, None


def _until_at_most(started: deque[_Close], count: int) -> Iterator[_Close]:
    while len(started) > count:
        yield started.popleft()


def _next_day(state: State, day: FilteredDay, target: np.datetime64, task: ForecastTask) -> NextDay:
    """Find the outcomes of the state's forecast, whose first step is for `target`."""
    members, (observed, status, _) = state.layout.members, day.observed
    outcomes = state.values.outcomes(target, day.time, observed[members], day.errors)
    # If an expected row has not come, the forecast of a series that was to be closed is not for this one.
    outcomes = np.where(np.asarray(task.closed)[0], np.nan, outcomes)
    ties: Floats | float = 0.5 * bool(task.path_map)
    if task.return_map and np.count_nonzero(task.return_map.series.pause_chance):
        # At a random place among the unchanged prices, so that right forecasts give uniform transforms.
        ties = np.random.default_rng(task.stream).random(len(members))
    return NextDay(outcomes, status[members] & state.values.kind.unscored.value == 0, ties)
