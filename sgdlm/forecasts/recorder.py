"""Put a day's record together, from its filtering, its own forecast and the previous close's."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from sgdlm.engines.samples.request import NO_PORTFOLIOS, HeldPortfolios
from sgdlm.filter.paths import closed_days, target_times
from sgdlm.filter.record import FilteredDay, Observed
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts.issued import ForecastSummary
from sgdlm.forecasts.portfolios import HoldingPeriods, PastClose, PortfolioWeights, portfolio_returns
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import DayRecord, Forecast, Marginals, Notes, Scores, ValueAtRisk
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.portfolios import Portfolios, unvalued_holdings, weights_of
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Floats

# NumPy is slow to take a flag for a number.
_STALE, _CLOSED, _BREAK = Status.STALE.value, Status.CLOSED.value, Status.BREAK.value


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


class Recorder:
    """Is given every day in order. `past` are the store's last closes."""

    def __init__(self, spec: Spec, forecast: ForecastSpec, past: Sequence[PastClose] = ()) -> None:
        self._spec, self.forecast, periods = spec, forecast, forecast.holding_periods
        self._portfolios = PortfolioWeights(forecast.portfolios)
        self._holding = HoldingPeriods(forecast.portfolios, periods, past) if periods else None

    def sum_weights(self, state: State) -> Floats:
        """Give the weights (sums, m) of the built-in totals, and then of the sums that the user named."""
        names = state.member_names
        return np.vstack([*state.values.totals(names).values(), weights_of(self.forecast.sums, names)])

    def books(self, state: State) -> HeldPortfolios:
        """Give the portfolios whose returns the engine must follow along the paths."""
        if not (self._portfolios or self._holding):
            return NO_PORTFOLIOS
        weights = self._weights(state)
        return HeldPortfolios(weights[weights.any(axis=1)], (1, *self.forecast.holding_periods))

    def record(
        self,
        day: FilteredDay,
        state: State,
        targets: np.ndarray,
        issued: IssuedForecast | None,
        previous: IssuedForecast | None,
    ) -> DayRecord:
        """Complete the day that ends in `state`, whose forecast is for the times `targets`."""
        forecast = issued and self._forecast(issued, targets)
        scores = previous and self._scores(day.observed, previous)
        close = PastClose(day.observed.values, state.layout.members[: None if issued else 0])
        held = self._holding.returns(state.series, close) if self._holding else None
        notes = self._notes(day, state, forecast, previous)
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

    def _forecast(self, issued: IssuedForecast, targets: np.ndarray) -> Forecast:
        state, (marginals, losses, _, cumulative), weights = issued
        assert marginals and cumulative is not None
        count = len(state.layout.members)
        sums = marginals.at(np.s_[:, count:])
        return Forecast(
            Marginals(*(state.widen(each[:, :count], axis=1) for each in marginals)),
            None if weights is None else state.widen(weights),
            state.widen(cumulative[:, :count], axis=1),
            self._value_at_risk(state, losses) if self._portfolios or self._holding else None,
            _whole_sums(sums, self.forecast.sums, state) if sums.sd.size else None,
            count,
            state.values.naive_forecast(targets),
        )

    def _value_at_risk(self, state: State, found: Floats | None) -> ValueAtRisk:
        """Spread the losses `found` for the `books` over all portfolios. One that holds nothing has none."""
        weights = self._weights(state)
        losses = np.full((len(weights), 1 + len(self.forecast.holding_periods), len(PROBABILITIES)), np.nan)
        if found is not None:
            losses[weights.any(axis=1)] = found
        if self._holding:
            return ValueAtRisk(losses[:-1, 0], losses[:-1, 1:], losses[-1, 1:])
        return ValueAtRisk(losses[:, 0])

    def _scores(self, observed: Observed, previous: IssuedForecast) -> Scores:
        assert previous.summary.transforms
        state, members = previous.state, previous.state.layout.members
        pit = np.full(len(observed.values), np.nan)
        pit[members], market_pit = previous.summary.transforms
        if not self._portfolios:
            return Scores(pit, market_pit)
        traded = np.where(observed.status[members] & _STALE, np.nan, observed.values[members])
        unforeseen = closed_days(state, target_times(state, self._spec, 1))[0] & ~np.isnan(traded)
        weights = self._portfolios.of(state.series, members)
        return Scores(pit, market_pit, portfolio_returns(weights, traded, unforeseen))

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
        # A store's horizon cannot be changed, so the run carries on. The horizons left out are stored as NaN.
        if forecast and len(forecast.series.sd) < self.forecast.horizon:
            notes = notes._replace(longest_horizon=len(forecast.series.sd))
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
