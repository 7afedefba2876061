"""A break in the volatility of all series at once.

The common level takes up only part of a day's surprise, since most storms soon pass. As for one series in
`model/breaks.py`, two rivals run beside it: that all noise has risen by a fixed ratio, or fallen by it.
When one is clear, every variance is set from the days since, and the factors' go along.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgdlm.filter.components.common_volatility import VolatilityLevel
from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.filter.components.series_volatility import SeriesState
from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import scale_with_noise

_FEWEST_SERIES = 3  # Fewer have only their own breaks.
_STEPS = 6


class MarketRivals(NamedTuple):
    """For a rise and for a fall, over the days since that rival's evidence was last zero."""

    evidence: Floats = np.zeros(2)
    days: Floats = np.zeros(2)
    total: Floats = np.zeros(2)  # of the days' log scales, over the first day's forecast
    first_noise: Floats = np.zeros(2)  # that forecast: the mean log of the noise variances,
    first_factors: Floats = np.zeros((2, 2, 0))  # and the factors' h and h̄


@dataclass(frozen=True)
class MarketBreaks(Component):
    constants: Constants
    part = MarketRivals

    def start(self, state: State, spec: Spec) -> State:
        return state.with_part(MarketRivals())

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        assert isinstance(forecast, FactorPredictive)
        telling = forecast.outcome.usable & (forecast.outcome.returns != 0)
        if np.count_nonzero(telling) < max(_FEWEST_SERIES, np.count_nonzero(tomorrow.layout.active) / 2):
            return tomorrow
        part, constants, shocks = tomorrow.part(MarketRivals), self.constants, forecast.shocks
        noise = np.log(forecast.prior.variance * shocks.level).mean()
        fresh, factors = part.evidence == 0, np.array([forecast.factors.variance, forecast.factors.long_run])
        first_noise = np.where(fresh, noise, part.first_noise)
        first_factors = np.array(
            [factors if new else old for new, old in zip(fresh, part.first_factors, strict=True)]
        )

        log_scale, information = _log_scale(
            forecast.errors.squares[telling], shocks.dof(forecast.prior)[telling]
        )
        sizes, change = (
            log_scale + noise - first_noise,
            2 * np.log(constants.market_ratio) * np.array([1, -1]),
        )
        day = np.minimum(information * change * (sizes - change / 2), constants.daily_evidence)
        evidence = np.maximum(part.evidence + day, 0)
        days, total = (part.days + 1) * (evidence > 0), (part.total + sizes) * (evidence > 0)
        if not (clear := evidence > [constants.rise_evidence, constants.fall_evidence]).any():
            return tomorrow.with_part(MarketRivals(evidence, days, total, first_noise, first_factors))
        k = clear.argmax()
        return self.start(self._reset(tomorrow, total[k] / days[k], first_noise[k], first_factors[k]), spec)

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        """Other members have another mean variance."""
        return (
            after if np.array_equal(before.layout.members, after.layout.members) else self.start(after, spec)
        )

    def _reset(self, state: State, log_change: float, first_noise: float, first_factors: Floats) -> State:
        """Put the whole change in the lasting variances. What the fading levels had taken up of it goes."""
        prior, factors, own = state.prior, state.part(FactorState), state.part(SeriesState)
        change = np.full(len(prior.dof), np.exp(first_noise + log_change - np.log(prior.variance).mean()))
        prior = prior._replace(
            scale=scale_with_noise(prior.scale, change, state.lags.shape[1], state.slots),
            variance=prior.variance * change,
        )
        further = np.maximum if log_change > 0 else np.minimum
        variance, long_run = further([factors.variance, factors.long_run], first_factors * np.exp(log_change))
        state = state._replace(prior=prior).with_part(factors._replace(variance=variance, long_run=long_run))
        state = state.with_part(own._replace(level=np.ones_like(own.level), rivals=0 * own.rivals))
        return state.with_part(VolatilityLevel(0.0)) if VolatilityLevel in state.parts else state


def _log_scale(squares: Floats, dof: Floats) -> tuple[float, float]:
    """Return the log scale that best fits the `squares` of Student-t errors, and its Fisher information."""
    scale = np.exp(np.log(squares + 1e-12).mean() + 1)
    for _ in range(_STEPS):
        scale = np.mean((dof + 1) * squares / (dof + squares / scale))
    return float(np.log(scale)), float(np.sum(dof / (2 * dof + 6)))
