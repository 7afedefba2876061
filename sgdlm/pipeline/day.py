"""One day of the filter: screen the returns, learn from them, follow the market, and write the row."""

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.io.schema import Row
from sgdlm.model.screening import Screened
from sgdlm.pipeline.learning import Lesson, Outcome, learn
from sgdlm.pipeline.membership import follow_market
from sgdlm.pipeline.panel import Close
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure


def take_in(
    state: State, structure: Structure, close: Close, config: Config, engine: Engine
) -> tuple[Screened, Outcome, Lesson]:
    """Screen one day's returns and learn from them, with today's members and parents."""
    assert config.jump_limit
    record, screened = state.record.after(close, config.jump_limit)
    members = state.layout.members
    outcome = Outcome(close.time, state.predictors, close.returns[members], record.usable[members])
    state = state._replace(record=record, age=state.age + 1)
    return screened, outcome, learn(state, structure, outcome, config, engine)


def step(
    state: State, structure: Structure, close: Close, config: Config, engine: Engine
) -> tuple[State, Row]:
    """Learn from one day's returns, and give tomorrow's state and the day's row."""
    screened, outcome, lesson = take_in(state, structure, close, config, engine)
    state = state._replace(record=lesson.state.record)
    members, graph = state.layout.members, structure.graph
    tomorrow = follow_market(lesson.state, config)

    scored, recoupled = screened.scorable[members], lesson.recoupled
    coefficients = graph.coefficients(recoupled.posterior.where(outcome.usable, state.prior).mean)
    return tomorrow, {
        "time": close.time,
        "observed": close.returns,
        "predictor_value": close.predictors,
        "status": state.record.status(screened, tomorrow.layout.members),
        "log_score": lesson.log_score(scored),
        "observed_count": scored.sum(),
        "coefficient": state.widen(np.where(graph.filled, coefficients, np.nan)),
        "parent": state.widen(state.layout.parents, fill=-1),
        "recoupling": recoupled.method,
        "ess": recoupled.ess,
        "entropy": recoupled.entropy,
        "sign_flips": recoupled.sign_flips,
        "trouble": recoupled.trouble,
    }
