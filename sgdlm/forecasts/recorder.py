"""Put a day's record together, from its filtering, its own forecast and the previous close's."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from sgdlm.engines.samples.request import NO_PORTFOLIOS, HeldPortfolios
from sgdlm.filter.paths import closed_days, target_times
from sgdlm.filter.record import FilteredDay, Observed
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts.book_days import steps_ahead
from sgdlm.forecasts.catch_up import unshown_gains
from sgdlm.forecasts.holding_periods import HoldingPeriods, PastClose
from sgdlm.forecasts.issued import ForecastSummary
from sgdlm.forecasts.portfolios import PortfolioWeights, portfolio_returns
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import DayRecord, Forecast, Marginals, Notes, Scores, ValueAtRisk
from sgdlm.forecasts.suspensions import withheld_portfolios
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.portfolios import Portfolios, unvalued_holdings, weights_of
from sgdlm.inputs.screening import STALE_DAYS
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Floats, Integers

# NumPy is slow to take a flag for a number.
_CLOSED, _BREAK = Status.CLOSED.value, Status.BREAK.value


@dataclass(frozen=True)
class ForecastSpec:
    """What to forecast at each close, with no value left open."""

    first_close: np.datetime64  # Earlier ones are only filtered.
    horizon: int
    draws: int
    min_variance: bool  # whether the portfolio of least variance is kept
    portfolios: Portfolios  # that are bought and held, for their value at risk
    holding_periods: tuple[int, ...]  # beyond one day
    sums: Portfolios  # weighted sums of the values, which are forecast as the series are


class IssuedForecast(NamedTuple):
    """A close that has a forecast."""

    state: State
    summary: ForecastSummary
    min_variance_weights: Floats | None
    steps: Integers  # (portfolios and perhaps the market, periods) from `Recorder.steps`


class Recorder:
    """Is given every day in order. `past` are the store's last closes."""

    def __init__(self, spec: Spec, forecast: ForecastSpec, past: Sequence[PastClose] = ()) -> None:
        self._spec, self.forecast, periods = spec, forecast, forecast.holding_periods
        self._periods, self._names = (1, *periods), sorted(forecast.portfolios)
        self._portfolios = PortfolioWeights(forecast.portfolios)
        self._holding = HoldingPeriods(forecast.portfolios, periods, past) if periods else None

    def sum_weights(self, state: State) -> Floats:
        """Give the weights (sums, m) of the built-in totals, and then of the sums that the user named."""
        names = state.member_names
        return np.vstack([*state.values.totals(names).values(), weights_of(self.forecast.sums, names)])

    def steps(self, state: State) -> Integers:
        """Count the rows (books, periods) until one trading day, and each holding period, has passed."""
        if not (self._portfolios or self._holding):
            return np.empty((0, len(self._periods)), np.int64)
        ahead = steps_ahead(state, self._spec, self._weights(state), self._periods[-1])
        return ahead[:, np.array(self._periods) - 1]

    def books(self, state: State, steps: Integers) -> HeldPortfolios:
        """Give the portfolios whose returns the engine must follow along the paths."""
        if not len(steps):
            return NO_PORTFOLIOS
        followed = steps[:, 0] > 0
        return HeldPortfolios(self._weights(state)[followed], self._periods, steps[followed])

    def record(
        self,
        day: FilteredDay,
        state: State,
        targets: np.ndarray,
        issued: IssuedForecast | None,
        previous: IssuedForecast | None,
    ) -> DayRecord:
        """Complete the day that ends in `state`, whose forecast is for the times `targets`."""
        withheld = withheld_portfolios(self.forecast.portfolios, state) if issued else {}
        forecast = issued and self._forecast(issued, targets, withheld)
        scores = previous and self._scores(day.observed, state, previous)
        close = PastClose(
            day.observed.values, day.observed.status, state.layout.members[: None if issued else 0]
        )
        held = self._holding.returns(state.series, close) if self._holding else None
        notes = self._notes(day, state, forecast, previous)
        if issued:
            notes = notes._replace(
                withheld=set(withheld),
                suspended=set().union(*withheld.values()),
                longest_horizon=self._longest_horizon(issued),
            )
        return DayRecord(
            day.time,
            day.observed,
            day.log_score(),
            day.scored_count,
            day.fit,
            targets,
            forecast,
            scores,
            held,
            notes,
        )

    def _weights(self, state: State) -> Floats:
        if self._holding:
            return self._holding.weights(state.series, state.layout.members)
        return self._portfolios.of(state.series, state.layout.members)

    def _forecast(self, issued: IssuedForecast, targets: np.ndarray, withheld: Container[str]) -> Forecast:
        state, (marginals, _, _, cumulative), weights, steps = issued
        assert marginals and cumulative is not None
        marginals, cumulative = marginals.at(np.s_[: len(targets),]), cumulative[: len(targets)]
        count = len(state.layout.members)
        sums = marginals.at(np.s_[:, count:])
        return Forecast(
            Marginals(*(state.widen(each[:, :count], axis=1) for each in marginals)),
            None if weights is None else state.widen(weights),
            state.widen(cumulative[:, :count], axis=1),
            self._value_at_risk(issued, withheld) if len(steps) else None,
            _whole_sums(sums, self.forecast.sums, state) if sums.sd.size else None,
            count,
            state.values.naive_forecast(targets),
        )

    def _value_at_risk(self, issued: IssuedForecast, withheld: Container[str]) -> ValueAtRisk:
        """Spread the losses of the `books` over all portfolios. One that holds nothing has none."""
        losses = np.full((*issued.steps.shape, len(PROBABILITIES)), np.nan)
        if issued.summary.losses is not None:
            losses[issued.steps[:, 0] > 0] = issued.summary.losses
        losses += unshown_gains(issued.state, self._spec, self._weights(issued.state)).sum(axis=1)[
            :, None, None
        ]
        losses[[book for book, name in enumerate(self._names) if name in withheld]] = np.nan
        if self._holding:
            return ValueAtRisk(losses[:-1, 0], losses[:-1, 1:], losses[-1, 1:])
        return ValueAtRisk(losses[:, 0])

    def _scores(self, observed: Observed, state: State, previous: IssuedForecast) -> Scores:
        assert previous.summary.transforms
        before, members = previous.state, previous.state.layout.members
        pit = np.full(len(observed.values), np.nan)
        pit[members], market_pit = previous.summary.transforms
        if not self._portfolios:
            return Scores(pit, market_pit)
        # A zero is a return if it adds to a short run of them. Closed days and holidays add to none.
        values, flat = observed.values[members], state.history.recent.flat[members]
        quiet = (flat > before.history.recent.flat[members]) & (flat < STALE_DAYS)
        traded = np.where((values != 0) | quiet, values, np.nan)
        # A book's figure was for its own next day, or for this one if the expected rows have not come.
        step = np.maximum(previous.steps[: len(self._portfolios), 0], 1) - 1
        targets = target_times(before, self._spec, int(step.max()) + 1)
        early = (step > 0) & (state.time < targets[step])
        unforeseen = closed_days(before, targets)[step] | early[:, None]
        weights = self._portfolios.of(before.series, members)
        return Scores(pit, market_pit, portfolio_returns(weights, traded, unforeseen))

    def _longest_horizon(self, issued: IssuedForecast) -> int | None:
        """Count the rows that hold, if some figure lies beyond them. That is stored as NaN."""
        assert issued.summary.marginals
        rows = len(issued.summary.marginals.sd)
        return rows if rows < issued.steps[:, 1:].max(initial=self.forecast.horizon) else None

    def _notes(
        self, day: FilteredDay, state: State, forecast: Forecast | None, previous: IssuedForecast | None
    ) -> Notes:
        observed, status, _ = day.observed
        splits = [(j, ratio) for j, ratio in day.splits.items() if not status[j] & _BREAK]
        cash: set[str] = set()
        if self._portfolios and previous:
            members = previous.state.layout.members
            valued = (status[members] & _CLOSED != 0) | ~np.isnan(observed[members])
            cash |= self._portfolios.cash(previous.state.series, members[valued])
        if self._portfolios and state.time >= self.forecast.first_close:
            cash |= self._portfolios.cash(state.series, state.layout.members[: None if forecast else 0])
        notes = Notes(
            tuple(f"{state.series[j]} {ratio} ({day_of(day.time)})" for j, ratio in splits), day.trouble, cash
        )
        if forecast and forecast.sums:
            names = state.member_names
            waiting = set(compress(state.series, state.history.listed)) - set(names)
            notes = notes._replace(unsummed=unvalued_holdings(self.forecast.sums, names), untotalled=waiting)
        return notes


def _whole_sums(sums: Marginals, named: Portfolios, state: State) -> Marginals:
    """Withhold, among the `sums` (horizon, sums), each named one of which some series has no forecast."""
    names, kept = state.member_names, Marginals(*map(np.copy, sums))
    for column, name in enumerate(sorted(named), start=sums.sd.shape[1] - len(named)):
        if unvalued_holdings({name: named[name]}, names):
            for values in kept:
                values[:, column] = np.nan
    return kept
