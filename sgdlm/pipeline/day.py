"""One day of the filter: the paper's steps C to F."""

from dataclasses import replace

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.io.schema import Row
from sgdlm.model.arrays import Flags
from sgdlm.model.dlm import NormalGamma, evolve, predict, student_log_density
from sgdlm.model.missing import PartialDay
from sgdlm.model.priors import bounded, opened
from sgdlm.pipeline.membership import follow_market
from sgdlm.pipeline.panel import Close
from sgdlm.pipeline.recoupling import Evidence, Recoupled, recouple
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure, dynamics_of, regressor_squares


def step(
    state: State, structure: Structure, close: Close, config: Config, engine: Engine
) -> tuple[State, Row]:
    """Learn from one day's returns, and give tomorrow's state and the day's row."""
    assert config.jump_limit
    record, screened = state.record.after(close, config.jump_limit)
    state, predictors, members = state._replace(record=record), state.predictors, state.layout.members
    day = PartialDay(structure.graph, state.prior, predictors, close.returns[members], record.usable[members])
    stream = Stream.of(config.seed, close.time, Purpose.IMPORTANCE)
    evidence = Evidence(state.prior, day.for_learning(), structure.plan, engine, stream)
    learned = recouple(evidence, config.recouple, config.importance_draws)

    prior = _evolved(learned.posterior, state, structure, config).where(day.known, state.prior)
    lags = np.column_stack([day.filled, state.lags])[:, : config.lags]
    tomorrow = follow_market(state._replace(prior=prior, lags=lags), config)

    scored = screened.scorable[members]
    posterior = structure.graph.coefficients(learned.posterior.where(day.known, state.prior).mean)
    return tomorrow, {
        "time": close.time,
        "observed": close.returns,
        "predictor_value": close.predictors,
        "status": record.status(screened, tomorrow.layout.members),
        "log_score": _log_score(day, scored, evidence, learned),
        "observed_count": scored.sum(),
        "coefficient": state.widen(np.where(structure.graph.filled, posterior, np.nan)),
        "parent": state.widen(state.layout.parents, fill=-1),
        "recoupling": learned.method,
        "ess": learned.ess,
        "entropy": learned.entropy,
        "sign_flips": learned.sign_flips,
        "trouble": learned.trouble,
    }


def _evolved(posterior: NormalGamma, state: State, structure: Structure, config: Config) -> NormalGamma:
    prior = evolve(posterior, dynamics_of(state.member_names, posterior, state.slots, config))
    variance = state.record.tape.variance[state.layout.members]
    squares = regressor_squares(state.record, state.layout, structure.graph, config)
    return bounded(opened(prior, variance, squares), variance, squares)


def _log_score(day: PartialDay, scored: Flags, evidence: Evidence, learned: Recoupled) -> float:
    """The joint log density of the `scored` returns, which need not be those that were learnt from."""
    if not scored.any():
        return 0.0
    whole = scored.all() and day.known.all()
    day = day if np.array_equal(scored, day.known) else replace(day, known=scored)
    observation, log_det = day.as_complete(), learned.log_det
    if not whole:
        log_det += replace(evidence, observation=observation).determinant.log - evidence.determinant.log
    error, spread, _ = predict(day.prior, observation)
    margins = student_log_density(error[day.known], spread[day.known], day.prior.dof[day.known])
    return log_det + float(margins.sum()) + day.log_gap_factor()
