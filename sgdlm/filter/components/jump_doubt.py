"""Keep the readings of each series' last jump. `model/jumps.py` has the maths."""

from dataclasses import dataclass

import numpy as np

from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Ahead, Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.model.jumps import Doubts
from sgdlm.model.shocks import Shocks


@dataclass(frozen=True)
class JumpDoubt(Component):
    constants: Constants
    part = Doubts

    def start(self, state: State, spec: Spec) -> State:
        return state.with_part(Doubts.blank(len(state.layout.members), self.constants))

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        return shocks._replace(doubts=state.part(Doubts))

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        assert isinstance(forecast, FactorPredictive)
        moved, learnt = np.abs(forecast.outcome.returns) > 0, tomorrow.prior.variance
        return tomorrow.with_part(
            tomorrow.part(Doubts).after(forecast.own_errors, moved, learnt, self.constants)
        )

    def forget(self, tomorrow: State, discount: Floats) -> State:
        """A declared break leaves no doubt."""
        return tomorrow.with_part(tomorrow.part(Doubts).only(discount == 1))

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        if after.layout is before.layout:
            return after
        (source, stays), part = before.layout.rows_of(after.layout.members), after.part(Doubts)
        jump, moves, chance, variance = (np.asarray(each)[source] for each in part[:4])
        return after.with_part(Doubts(jump, moves, chance, variance, part.undone, part.jumps).only(stays))
