"""How heavy a follower's tails are. An index's tracking error is nearly normal, and a managed peg's is not.

A few degrees of freedom compete on its errors, each at the scale that suits it. The other series keep the
setting's: with tails as light as the factors', one stock's crash would pass for the market's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Ahead, Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import student_log_density
from sgdlm.model.shocks import Shocks, own_surprise

_MULTIPLES = np.array([[0.7], [1.0], [1.6], [5.0]])  # of what the setting has above two
_LOG_PRIOR = np.log([[0.1], [0.2], [0.3], [0.4]])
_SCALE_GAIN = 0.02


class TailScores(NamedTuple):
    """Each is (candidates, m)."""

    scores: Floats  # discounted log likelihoods
    scales: Floats  # the logs of their squared scales over the filter's

    @property
    def weights(self) -> Floats:
        return softmax(self.scores + _LOG_PRIOR, axis=0)


@dataclass(frozen=True)
class FollowerTails(Component):
    dof: float
    constants: Constants
    part = TailScores

    @property
    def _candidates(self) -> Floats:
        return 2 + (self.dof - 2) * _MULTIPLES

    def start(self, state: State, spec: Spec) -> State:
        zeros = np.zeros((len(_MULTIPLES), len(state.layout.members)))
        return state.with_part(TailScores(zeros, zeros + 1.5 / self.dof - 1.5 / self._candidates))

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        if not len(state.relations.followers):
            return shocks
        learnt = 1 / (state.part(TailScores).weights / self._candidates).sum(axis=0)
        return shocks._replace(own_dof=np.where(_follows(state), learnt, self.dof))

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        assert isinstance(forecast, FactorPredictive)
        if not len(tomorrow.relations.followers):
            return tomorrow
        part, errors, dofs = tomorrow.part(TailScores), forecast.own_errors, self._candidates
        moved = _follows(tomorrow) & (np.abs(forecast.outcome.returns) > 0)
        # The factors were fitted to this error too, and have taken as much of its spread as they leave doubt.
        spread = np.maximum(errors.spread - 2 * forecast.factor_day.error_variance, errors.spread / 10)
        squares, spreads = errors.values**2, spread * np.exp(part.scales)
        densities = student_log_density(errors.values, spreads, dofs)
        scores = self.constants.tail_memory * part.scores + densities - densities[0]
        scales = part.scales + _SCALE_GAIN * (own_surprise(squares / spreads, dofs) - 1)
        after = TailScores(*np.where(moved, [scores, scales], part))
        # Lighter tails need a wider scale, which the filter would take weeks to learn.
        change = ((after.weights - part.weights) * after.scales).sum(axis=0)
        prior = tomorrow.prior._replace(variance=tomorrow.prior.variance * np.exp(change))
        return tomorrow._replace(prior=prior).with_part(after._replace(scales=after.scales - change))

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        if np.array_equal(before.layout.members, after.layout.members):
            return after
        source, stays = before.layout.rows_of(after.layout.members)
        kept, blank = np.array(after.part(TailScores)), self.start(after, spec).part(TailScores)
        return after.with_part(TailScores(*np.where(stays, kept[..., source], blank)))


def _follows(state: State) -> Flags:
    return np.isin(state.layout.members, state.relations.followers)
