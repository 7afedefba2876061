"""The paper's steps C to F on fixed members and parents, and the day's log score."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.dlm import NormalGamma, evolve, predict
from sgdlm.model.missing import PartialDay
from sgdlm.model.priors import bounded, opened
from sgdlm.model.shocks import Shocks, aftermath
from sgdlm.pipeline.recoupling import Evidence, Recoupled, recouple
from sgdlm.pipeline.state import State
from sgdlm.pipeline.steering import with_market_steered
from sgdlm.pipeline.structure import Structure, dynamics_of, regressor_squares, shocks_of


class Outcome(NamedTuple):
    """One day of the members."""

    time: np.datetime64
    predictors: Floats  # (m, predictors), known the day before
    returns: Floats
    usable: Flags  # fit to learn from


class Lesson(NamedTuple):
    state: State  # for tomorrow
    day: PartialDay
    shocks: Shocks
    evidence: Evidence
    recoupled: Recoupled

    def log_score(self, scored: Flags) -> float:
        """The joint log density of the `scored` returns, which need not be those that were learnt from."""
        if not scored.any():
            return 0.0
        day = self.day if np.array_equal(scored, self.day.known) else replace(self.day, known=scored)
        observation, log_det = day.as_complete(), self.recoupled.log_det
        if not (scored.all() and self.day.known.all()) or self.shocks.tail_dof or self.shocks.common:
            # The density's determinant comes from the day at face value, not from the weighted update.
            log_det += replace(self.evidence, prior=day.prior, observation=observation).determinant.log
            log_det -= self.evidence.determinant.log
        error, spread, _ = predict(day.prior, observation)
        verdict = self.shocks.judge(error[scored], spread[scored], day.prior.dof[scored])
        return log_det + verdict.log_density + day.log_gap_factor()


def learn(state: State, structure: Structure, outcome: Outcome, config: Config, engine: Engine) -> Lesson:
    shocks, known = shocks_of(state, config), outcome.usable
    day = PartialDay(
        structure.graph, shocks.one_step(state.prior), outcome.predictors, outcome.returns, known
    )
    observation = day.for_learning()
    error, spread, _ = predict(day.prior, observation)
    precision = shocks.judge(error[known], spread[known], day.prior.dof[known]).precision
    weighted = observation._replace(noise=observation.noise * shocks.noise(error**2 / spread, precision))

    stream = Stream.of(config.seed, outcome.time, Purpose.IMPORTANCE)
    evidence = Evidence(state.prior, weighted, structure.plan, engine, stream)
    recoupled = recouple(evidence, config.recouple, config.importance_draws)
    tomorrow = state._replace(
        prior=_evolved(recoupled.posterior, state, config).where(known, state.prior),
        lags=np.column_stack([day.filled, state.lags])[:, : config.lags],
    )
    if known.any():
        tomorrow = _with_common_volatility(tomorrow, known, precision) if shocks.common else tomorrow
        tomorrow = with_market_steered(tomorrow, day, evidence, config)
    return Lesson(tomorrow, day, shocks, evidence, recoupled)


def _evolved(posterior: NormalGamma, state: State, config: Config) -> NormalGamma:
    prior = evolve(posterior, dynamics_of(state.member_names, posterior, state.slots, config))
    variance = state.record.tape.variance[state.layout.members]
    squares = regressor_squares(state.record, state.layout, config)
    return bounded(opened(prior, variance, squares), variance, squares)


def _with_common_volatility(state: State, known: Flags, precision: float) -> State:
    log_level, lasting = aftermath(state.log_level, np.log(precision))
    prior = state.prior._replace(variance=state.prior.variance * np.exp(lasting * known))
    return state._replace(prior=prior, log_level=float(log_level))
