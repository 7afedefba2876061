"""Step B at the outcome: the density of a day's returns, and what they reveal of the day's shocks.

With e each series' error given its parents and q its squared scale, the paper's model has

    log p(y) = log E|det(I−Γ)| + Σ log Student-t(e; r, q),

where the expectation is under the naive posterior. `model/shocks.py` and `model/missing.py` extend that to
heavy tails and to gaps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sgdlm.filter.recoupling import NaivePosterior
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.dlm import NormalGamma, Observation, predict
from sgdlm.model.graph import Graph
from sgdlm.model.missing import PartialDay
from sgdlm.model.shocks import Shocks, day_weight, mean_log_shock, partly

_MOST_REWEIGHTINGS = 20


def weight_of_day(returns: Floats, usable: Flags, active: Flags) -> float:
    """An `Outcome`'s weight. It is zero if most prices are unchanged: no common move would leave them so."""
    count, trading = np.count_nonzero(active), np.count_nonzero(active & usable)
    if trading == count:
        return 1.0
    if 2 * np.count_nonzero(active & ~usable & (returns == 0)) > count:
        return 0.0
    return day_weight(trading / count)


class Outcome(NamedTuple):
    """One day of the members."""

    time: np.datetime64
    predictors: Floats  # (m, predictors), known the day before
    returns: Floats  # (m,)
    usable: Flags  # (m,) fit to learn from
    weight: float = 1.0  # how much of a day it is for what series share: less, if few of them trade
    closed: Flags | bool = False  # (m,) it is none of the series' trading days

    def partly(self, before: Any, after: Any) -> Any:
        return partly(before, after, self.weight)


class Errors(NamedTuple):
    """Each series' error given its parents, and what all of them say together."""

    observation: Observation
    values: Floats  # (m,) e
    squares: Floats  # (m,) e²/q
    precision: float  # the posterior mean of the shock that all series share


@dataclass(frozen=True, eq=False)
class Predictive:
    graph: Graph
    prior: NormalGamma
    shocks: Shocks
    outcome: Outcome

    @cached_property
    def gaps(self) -> PartialDay:
        """The day with its missing returns filled in."""
        _, predictors, returns, usable, *_ = self.outcome
        return PartialDay(self.graph, self.shocks.one_step(self.prior), predictors, returns, usable)

    @property
    def filled(self) -> Floats:
        """The returns, with their expectations where they are not usable."""
        return self.gaps.filled

    def given_the_rest(self, rows: Integers) -> tuple[Floats, Floats]:
        """Return missing, childless series' mean before any taper, and their variance less their noise."""
        gaps = self.gaps
        return gaps.filled[rows], np.maximum(gaps.variance() - gaps.prior.variance * gaps.noise, 0)[rows]

    @cached_property
    def errors(self) -> Errors:
        return self._as_learnt[0]

    @property
    def log_precision(self) -> float:
        """Estimate the log of the shock that all series share."""
        return np.log(self.errors.precision) + (self._log_bias if self.outcome.weight < 1 else 0)

    @property
    def _log_bias(self) -> float:
        """Few series leave the posterior mean of log g well below the log of g's."""
        return mean_log_shock(self.shocks.law.dof + self.outcome.usable.sum())

    @cached_property
    def prior_for_update(self) -> NormalGamma:
        return self.prior

    @cached_property
    def observation(self) -> Observation:
        """What each series learns from. Its noise is scaled by the shocks that the day reveals."""
        observation, _, squares, precision = self.errors
        return observation._replace(noise=observation.noise * self.shocks.noise(squares, precision))

    def log_density(self, scored: Flags, naive: NaivePosterior, log_det: float) -> float:
        """Score the `scored` returns, which need not be the usable ones. `log_det` is step D's log E|det|."""
        if not scored.any():
            return 0.0
        complete = scored.all() and self.gaps.known.all()
        day = self.gaps if np.array_equal(scored, self.gaps.known) else replace(self.gaps, known=scored)
        day = day if complete else self._with_heavy_tails(day)
        errors, density = self._as_learnt if complete else self._errors_and_density(day, day.as_complete)
        if not complete or self.shocks.tail_dof or self.shocks.common:
            # The density's determinant comes from the day at face value, not from the weighted update.
            log_det += replace(naive, prior=day.prior, observation=errors.observation).determinant.log
            log_det -= naive.determinant.log
        return log_det + density + day.log_gap_factor()

    def _with_heavy_tails(self, day: PartialDay) -> PartialDay:
        """Refill gaps under heavy tails. Normal errors would share out a known series' outlier."""
        dof = day.prior.dof
        for _ in range(_MOST_REWEIGHTINGS):
            error, spread, _ = predict(day.prior, day.as_complete._replace(noise=np.ones(len(dof))))
            noise = np.where(day.known, (dof + error**2 / spread) / (dof + 1), 1)
            if np.allclose(noise, day.noise, rtol=0.05):
                break
            day = replace(day, noise=noise)
        return day

    @cached_property
    def _as_learnt(self) -> tuple[Errors, float]:
        return self._errors_and_density(self.gaps, self.gaps.for_learning())

    def _errors_and_density(self, day: PartialDay, observation: Observation) -> tuple[Errors, float]:
        """The log density leaves out the determinant."""
        error, spread, _ = predict(day.prior, observation)
        shock = self.shocks.infer(error[day.known], spread[day.known], day.prior.dof[day.known])
        return Errors(observation, error, error**2 / spread, shock.precision), shock.log_density
