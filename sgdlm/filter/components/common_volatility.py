"""A daily shock that scales all series' errors, and a level of volatility that follows it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Ahead, Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.shocks import CommonLaw, Shocks


class VolatilityLevel(NamedTuple):
    log: float  # of the multiplier on all noise variances


@dataclass(frozen=True)
class CommonVolatility(Component):
    law: CommonLaw
    part = VolatilityLevel

    def start(self, state: State, spec: Spec) -> State:
        return state.with_part(VolatilityLevel(0.0))

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        return shocks._replace(common=True, law=self.law, log_level=float(state.part(VolatilityLevel).log))

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        usable = forecast.outcome.usable
        if not usable.any():
            return tomorrow
        log_level, lasting = self.law.after(forecast.shocks.log_level, forecast.log_precision)
        log_level = forecast.outcome.partly(forecast.shocks.log_level, log_level)
        prior = tomorrow.prior._replace(variance=tomorrow.prior.variance * np.exp(lasting * usable))
        return tomorrow._replace(prior=prior).with_part(VolatilityLevel(float(log_level)))
