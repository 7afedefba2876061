"""Issue each close's forecast, and score it at the next.

Different closes' forecasts are independent, so the filter runs ahead while the engine works on several.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.abandoning import unless_abandoned
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.samples.request import Books, Request
from sgdlm.errors import NumericalError
from sgdlm.filter.min_variance import min_variance_weights
from sgdlm.filter.paths import closed_days, target_times, task_for_days
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts.holding_periods import HoldingPeriods, PastClose
from sgdlm.forecasts.issued import Issued, NextDay, issue, issue_levels, score, score_levels
from sgdlm.forecasts.level_forecasts import level_forecasts, sum_weights
from sgdlm.forecasts.portfolios import PortfolioWeights, portfolio_returns
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags, Floats
from sgdlm.runs.loop import dated
from sgdlm.store.schema import Row

_MOST_DAYS_AT_ONCE = 512
# NumPy is slow to take a flag for a number.
_STALE, _DUPLICATE, _CLOSED = Status.STALE.value, Status.DUPLICATE.value, Status.CLOSED.value

_Submit = Callable[..., "Future[Issued]"]


class _Close(NamedTuple):
    state: State
    row: Row | None  # None for the close that the store ends with
    forecast: "Future[Issued] | None" = None


class Forecaster:
    def __init__(
        self, config: Config, spec: Spec, engine: DrawingEngine, holding: HoldingPeriods | None = None
    ) -> None:
        self._config, self._spec, self._engine, self._holding = config, spec, engine, holding
        self._periods = (1, *holding.periods) if holding else (1,)
        self._levels = config.values == "levels"
        self._portfolios = PortfolioWeights({} if self._levels else config.portfolios)
        self._forecast_from = np.datetime64(config.forecast_from)

    def completed(
        self, days: Iterable[tuple[State, Row]], stored: State | None, count: int
    ) -> Generator[tuple[State, Row], None, None]:
        """The days in order, with their forecasts and with where they fell in the eve's.

        `stored` is the state at the store's last close, and `count` how many of the days get a forecast.
        """
        eve: tuple[State, Issued] | None = None
        with _forecast_threads() as submit, _failure_deferred(days) as good_days:
            for state, row, forecast in self._ahead(_with_next(good_days, stored), submit, count):
                with dated(state.time):
                    issued = forecast.result() if forecast else None
                if row is not None:
                    yield state, self._complete(row, state, issued, eve)
                eve = (state, issued) if issued else None

    def _ahead(
        self, closes: Iterable[tuple[_Close, Row | None]], submit: _Submit, count: int
    ) -> Iterator[_Close]:
        """Starts each close's forecast, and hands the closes on as late as the engine has use for."""
        started: deque[_Close] = deque()
        for close, following in closes:
            state, row = close.state, close.row
            targets = target_times(state, self._spec, 1 if row is None else self._config.horizon)
            if row is not None:
                row["target_time"] = targets
            if not self._issues(state):
                yield from _until_at_most(started, 0)
                yield close
                continue
            request = self._request(close, targets)
            next_day = _next_day(state, following, targets[0], np.asarray(request.task.closed)[0])
            scoring, issuing = (score_levels, issue_levels) if self._levels else (score, issue)
            analysis = partial(scoring if row is None else issuing, next_day)
            room = min(self._engine.days_at_once(request, count), _MOST_DAYS_AT_ONCE)
            # The engine gets its next day first, so that it is not idle while rows are completed and stored.
            finished = list(_until_at_most(started, max(room - 1, 0)))
            for each in finished:
                assert each.forecast
                each.forecast.exception()  # Waits. A failure is raised in its turn.
            started.append(_Close(state, row, submit(self._engine.analyse, request, analysis, count)))
            if row is not None and not self._levels:
                row["min_variance_weight"] = state.widen(min_variance_weights(state, request.task.shocks))
            yield from finished
            yield from _until_at_most(started, room)
        yield from _until_at_most(started, 0)

    def _issues(self, state: State) -> bool:
        """The last members stay in the model when they are delisted, but get no forecasts."""
        listed = np.count_nonzero(state.history.listed[state.layout.members])
        return bool(listed and state.time >= self._forecast_from)

    def _request(self, close: _Close, targets: np.ndarray) -> Request:
        """An earlier run's last draws are made again from their counters, as far as the first day."""
        state, draws = close.state, range(self._config.draws)
        sums = sum_weights(self._config.portfolios, state) if self._levels else None
        plan, task = state.layout.plan, task_for_days(state, self._spec, targets, sums)
        if self._levels:
            return Request(plan, task, draws)
        if close.row is None:
            return Request(plan, task, draws, keep_paths=False)
        if not (self._portfolios or self._holding):
            return Request(plan, task, draws)
        weights = self._weights(state)
        return Request(plan, task, draws, Books(weights[weights.any(axis=1)], self._periods))

    def _weights(self, state: State) -> Floats:
        if self._holding:
            return self._holding.weights(state.series, state.layout.members)
        return self._portfolios.of(state.series, state.layout.members)

    def _complete(
        self, row: Row, state: State, issued: Issued | None, eve: tuple[State, Issued] | None
    ) -> Row:
        members = state.layout.members
        if eve:
            row |= self._scores(row, *eve)
        if issued:
            row |= self._forecasts(state, issued, row["target_time"])
            assert issued.cumulative is not None
            row["cumulative_quantile"] = state.widen(issued.cumulative[:, : len(members)], axis=1)
        if self._holding:
            forecast = members if issued else members[:0]
            row |= self._holding.returns(state.series, PastClose(row["observed"], forecast))
        if self._portfolios and state.time >= self._forecast_from:
            valued = np.flatnonzero(~np.isnan(row["forecast_mean"][0])) if issued else members[:0]
            row["cash"] = row.get("cash", set()) | self._portfolios.cash(state.series, valued)
        return row

    def _scores(self, row: Row, eve: State, issued: Issued) -> Row:
        assert issued.transforms
        members = eve.layout.members
        scores: Row = {"pit": np.full(len(row["observed"]), np.nan)}
        scores["pit"][members], scores["market_pit"] = issued.transforms
        if self._portfolios:
            observed, status = row["observed"][members], row["status"][members]
            traded = np.where(status & _STALE, np.nan, observed)
            unforeseen = closed_days(eve, target_times(eve, self._spec, 1))[0] & ~np.isnan(traded)
            weights = self._portfolios.of(eve.series, members)
            scores["portfolio_return"] = portfolio_returns(weights, traded, unforeseen)
            valued = (status & _CLOSED != 0) | ~np.isnan(observed)
            scores["cash"] = self._portfolios.cash(eve.series, members[valued])
        return scores

    def _forecasts(self, state: State, issued: Issued, targets: np.ndarray) -> Row:
        assert issued.marginals
        if self._levels:
            return level_forecasts(state, targets, issued.marginals, self._config.portfolios)
        names = "forecast_mean", "forecast_sd", "forecast_quantile"
        row: Row = {
            name: state.widen(each, axis=1) for name, each in zip(names, issued.marginals, strict=True)
        }
        # A store's horizon cannot be changed, so the run carries on. The horizons left out are stored as NaN.
        if len(issued.marginals.sd) < self._config.horizon:
            row["longest_horizon"] = len(issued.marginals.sd)
        if not (self._portfolios or self._holding):
            return row
        weights, named = self._weights(state), len(self._portfolios)
        losses = np.full((len(weights), len(self._periods), len(PROBABILITIES)), np.nan)
        if issued.losses is not None:
            losses[weights.any(axis=1)] = issued.losses
        row["value_at_risk"] = losses[:named, 0]
        if self._holding:
            row["holding_value_at_risk"] = losses[:-1, 1:]
            row["market_holding_value_at_risk"] = losses[-1, 1:]
        return row


@contextmanager
def _forecast_threads() -> Iterator[_Submit]:
    abandoned = threading.Event()
    with ThreadPoolExecutor(_MOST_DAYS_AT_ONCE) as threads:
        try:
            yield lambda *call: threads.submit(unless_abandoned, abandoned, *call)
        finally:
            abandoned.set()


@contextmanager
def _failure_deferred(days: Iterable[tuple[State, Row]]) -> Iterator[Iterator[tuple[State, Row]]]:
    """The days before one that the filter fails on are still completed, however far ahead it was."""
    failures: list[NumericalError] = []

    def good_days() -> Iterator[tuple[State, Row]]:
        try:
            yield from days
        except NumericalError as error:
            failures.append(error)

    yield good_days()
    if failures:
        raise failures[0]


def _with_next(
    days: Iterable[tuple[State, Row]], stored: State | None
) -> Iterator[tuple[_Close, Row | None]]:
    """Each close with the next day's row, so that its draws are scored while they exist."""
    close = None if stored is None else _Close(stored, None)
    for state, row in days:
        if close:
            yield close, row
        close = _Close(state, row)
    if close and close.row is not None:
        yield close, None


def _until_at_most(started: deque[_Close], count: int) -> Iterator[_Close]:
    while len(started) > count:
        yield started.popleft()


def _next_day(state: State, row: Row | None, target: np.datetime64, closed: Flags) -> NextDay | None:
    """`target` is the first day that the state's forecast is for, and `closed` (m,) is of that day."""
    if row is None:
        return None
    # If an expected row has not come, the forecast of a series that was to be closed is not for this one.
    returns = np.where(closed, np.nan, row["one_day"])
    if levels := state.history.levels:
        came, due = levels.clock.rows(np.append(row["time"], target))
        return NextDay(returns if came == due else np.nan * returns, np.ones(len(returns), dtype=bool))
    return NextDay(returns, row["status"][state.layout.members] & (_STALE | _DUPLICATE) == 0)
