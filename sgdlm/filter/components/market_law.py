"""How the market factor's variance answers its moves, and how skewed those are.

Stocks grow wilder after a fall than after a rise, and fall further than they rise. Currencies and commodities
need not. A few candidates run beside the filter, which takes their mean, weighted by their recent likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Ahead, Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.model.factors import market_skew, surprise_of
from sgdlm.model.shocks import Shocks

# Beside the constants' own law, as a, γ and ρ of `model/factors.py`: symmetric, and wilder after a rise.
_OTHER_LAWS = (0.045, 0.0, 0.99), (0.1, -0.08, 0.985)
_LEANS = np.array([-0.3, -0.2, -0.1, 0.0, 0.1, 0.2])
_LAW_PRIOR, _LEAN_PRIOR = np.array([2.0, 0, 0]), -((_LEANS + 0.05) ** 2) / (2 * 0.08**2)  # as logs


class MarketScores(NamedTuple):
    variance: Floats = np.ones(len(_LAW_PRIOR))  # each law's h over the factor's h̄
    laws: Floats = 0 * _LAW_PRIOR  # discounted log likelihoods
    leans: Floats = 0 * _LEANS


@dataclass(frozen=True)
class MarketLaw(Component):
    constants: Constants
    part = MarketScores

    @property
    def _laws(self) -> Floats:
        own = self.constants.market_gain, self.constants.leverage, self.constants.market_persistence
        return np.array([own, *_OTHER_LAWS])

    def start(self, state: State, spec: Spec) -> State:
        return state.with_part(MarketScores())

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        assert shocks.factors
        part = state.part(MarketScores)
        gain, leverage, kept = (_weights(part.laws + _LAW_PRIOR) @ self._laws).tolist()
        constants = self.constants._replace(market_gain=gain, leverage=leverage, market_persistence=kept)
        lean = float(_weights(part.leans + _LEAN_PRIOR) @ _LEANS)
        return shocks._replace(factors=shocks.factors._replace(constants=constants, lean=lean))

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        assert isinstance(forecast, FactorPredictive)
        if not forecast.outcome.usable.any():
            return tomorrow
        part, factors, posterior = (
            tomorrow.part(MarketScores),
            forecast.factors,
            forecast.factor_day.posterior,
        )
        constants, dof, deviation = self.constants, self.constants.factor_dof, posterior.deviation[0]
        unknown = posterior.covariance[0, 0]

        variance = part.variance * factors.long_run[0]
        laws = _log_kernel((deviation**2 + unknown) / variance, dof) - np.log(variance) / 2
        skew = market_skew(_LEANS, dof)
        symmetric = skew.inverse(deviation / np.sqrt(factors.variance[0]))
        leans = _log_kernel(symmetric**2, dof) - np.log(skew.slope(symmetric))
        leans *= 1 - min(unknown / factors.covariance[0, 0], 1)  # A hidden factor shows no skew.

        (gain, leverage, kept), seen = (
            self._laws.T,
            surprise_of(errors := factors.skew.inverse(deviation / np.sqrt(variance)), constants),
        )
        doubt = unknown * posterior.factor_weight / variance
        news = gain * (seen + doubt - 1) + leverage * (seen * (errors < 0) + doubt / 2 - 0.5)
        moved = factors.long_run[0] / tomorrow.part(FactorState).long_run[0]
        after = (
            (1 - kept + part.variance * (kept + news)) * moved,
            constants.law_memory * part.laws + laws - laws.max(),
            constants.law_memory * part.leans + leans - leans.max(),
        )
        return tomorrow.with_part(MarketScores(*map(forecast.outcome.partly, part, after)))


def _weights(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _log_kernel(squares: Floats, dof: float) -> Floats:
    return -(dof + 1) / 2 * np.log1p(squares / dof)
