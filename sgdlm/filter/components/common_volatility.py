"""A daily shock that scales all series' errors, and a level of volatility that follows it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgdlm.filter.predictive import Predictive
from sgdlm.filter.recoupling import NaivePosterior
from sgdlm.filter.spec import Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.shocks import Shocks, evolve_volatility


class VolatilityLevel(NamedTuple):
    log: float  # of the multiplier on all noise variances


@dataclass(frozen=True)
class CommonVolatility(Component):
    part = VolatilityLevel

    def start(self, state: State, spec: Spec) -> State:
        return state.with_part(VolatilityLevel(0.0))

    def shocks(self, shocks: Shocks, state: State) -> Shocks:
        return shocks._replace(common=True, log_level=float(state.part(VolatilityLevel).log))

    def evolve(self, tomorrow: State, forecast: Predictive, naive: NaivePosterior, spec: Spec) -> State:
        usable = forecast.outcome.usable
        if not usable.any():
            return tomorrow
        log_level, lasting = evolve_volatility(
            forecast.shocks.log_level, np.log(forecast.common_shock.precision)
        )
        prior = tomorrow.prior._replace(variance=tomorrow.prior.variance * np.exp(lasting * usable))
        return tomorrow._replace(prior=prior).with_part(VolatilityLevel(float(log_level)))
