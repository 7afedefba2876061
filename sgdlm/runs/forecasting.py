"""Issue each close's forecast, and score it at the next.

Different closes' forecasts are independent, so the filter runs ahead while the engine works on several.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from sgdlm.analysis.issued import Issued, NextDay, issue, issue_levels, score, score_levels
from sgdlm.config import Config
from sgdlm.engines.abandoning import unless_abandoned
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.samples.request import Books, Request
from sgdlm.errors import NumericalError
from sgdlm.filter.min_variance import min_variance_weights
from sgdlm.filter.paths import closed_days, forecast_task, target_times
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.io.schema import PROBABILITIES, Row, Status
from sgdlm.model.arrays import Floats
from sgdlm.runs.holding_periods import HoldingPeriods, PastClose
from sgdlm.runs.level_forecasts import level_forecasts, sum_weights
from sgdlm.runs.loop import dated
from sgdlm.runs.portfolios import counted_as_cash, portfolio_returns, weights_of

_MOST_DAYS_AT_ONCE = 512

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
            if not self._issues(close.state):
                yield from _until_at_most(started, 0)
                yield close
                continue
            request = self._request(close)
            room = min(self._engine.days_at_once(request, count), _MOST_DAYS_AT_ONCE)
            yield from _until_at_most(started, max(room - 1, 0))
            next_day = _next_day(close.state, following, self._spec)
            scoring, issuing = (score_levels, issue_levels) if self._levels else (score, issue)
            analysis = partial(scoring if close.row is None else issuing, next_day)
            started.append(close._replace(forecast=submit(self._engine.analyse, request, analysis, count)))
            yield from _until_at_most(started, room)
        yield from _until_at_most(started, 0)

    def _issues(self, state: State) -> bool:
        """The last members stay in the model when they are delisted, but get no forecasts."""
        listed = state.history.listed[state.layout.members].any()
        return bool(listed and state.time >= np.datetime64(self._config.forecast_from))

    def _request(self, close: _Close) -> Request:
        """An earlier run's last draws are made again from their counters, as far as the first day."""
        state, draws = close.state, range(self._config.draws)
        if self._levels:
            sums = sum_weights(self._config.portfolios, state)
            task = forecast_task(state, self._spec, 1 if close.row is None else self._config.horizon, sums)
            return Request(state.layout.plan, task, draws)
        if close.row is None:
            return Request(state.layout.plan, forecast_task(state, self._spec, 1), draws, keep_paths=False)
        task, weights = forecast_task(state, self._spec, self._config.horizon), self._weights(state)
        return Request(state.layout.plan, task, draws, Books(weights[weights.any(axis=1)], self._periods))

    def _weights(self, state: State) -> Floats:
        if self._holding:
            return self._holding.weights(state.member_names)
        return weights_of(self._config.portfolios, state.member_names)

    def _complete(
        self, row: Row, state: State, issued: Issued | None, eve: tuple[State, Issued] | None
    ) -> Row:
        portfolios = {} if self._levels else self._config.portfolios
        if eve:
            row |= self._scores(row, *eve)
        if issued:
            row |= self._forecasts(state, issued)
            assert issued.cumulative is not None
            row["cumulative_quantile"] = state.widen(issued.cumulative[:, : len(state.member_names)], axis=1)
        if self._holding:
            forecast = state.layout.members if issued else state.layout.members[:0]
            row |= self._holding.returns(state.series, PastClose(row["observed"], forecast))
        if portfolios and state.time >= np.datetime64(self._config.forecast_from):
            valued = compress(state.series, ~np.isnan(row["forecast_mean"][0])) if issued else ()
            row["cash"] = row.get("cash", set()) | counted_as_cash(portfolios, valued)
        return row

    def _scores(self, row: Row, eve: State, issued: Issued) -> Row:
        assert issued.transforms
        members, portfolios = eve.layout.members, self._config.portfolios
        scores: Row = {"pit": np.full(len(row["observed"]), np.nan)}
        scores["pit"][members], scores["market_pit"] = issued.transforms
        if portfolios and not self._levels:
            observed, closed = row["observed"][members], row["status"][members] & Status.CLOSED != 0
            traded = np.where(row["status"][members] & Status.STALE, np.nan, observed)
            unforeseen = closed_days(eve, self._spec, 1)[0] & ~np.isnan(traded)
            scores["portfolio_return"] = portfolio_returns(portfolios, eve.member_names, traded, unforeseen)
            valued = compress(eve.member_names, closed | ~np.isnan(observed))
            scores["cash"] = counted_as_cash(portfolios, valued)
        return scores

    def _forecasts(self, state: State, issued: Issued) -> Row:
        assert issued.marginals
        if self._levels:
            return level_forecasts(state, self._spec, issued.marginals, self._config.portfolios)
        names = "forecast_mean", "forecast_sd", "forecast_quantile"
        row: Row = {
            name: state.widen(each, axis=1) for name, each in zip(names, issued.marginals, strict=True)
        }
        with dated(state.time):
            row["min_variance_weight"] = state.widen(min_variance_weights(state, self._spec))
        # A store's horizon cannot be changed, so the run carries on. The horizons left out are stored as NaN.
        if len(issued.marginals.sd) < self._config.horizon:
            row["longest_horizon"] = len(issued.marginals.sd)
        weights, named = self._weights(state), len(self._config.portfolios)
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


def _next_day(state: State, row: Row | None, spec: Spec) -> NextDay | None:
    if row is None:
        return None
    # If an expected row has not come, the forecast of a series that was to be closed is not for this one.
    returns = np.where(closed_days(state, spec, 1)[0], np.nan, row["one_day"])
    if levels := state.history.levels:
        came, due = levels.clock.rows(np.append(row["time"], target_times(state, spec, 1)))
        return NextDay(returns if came == due else np.nan * returns, np.ones(len(returns), dtype=bool))
    return NextDay(returns, row["status"][state.layout.members] & (Status.STALE | Status.DUPLICATE) == 0)
