"""What surrounds the step: screen the market's returns before it, and follow its changes after it."""

import numpy as np

from sgdlm.engines.base import Engine
from sgdlm.filter.membership import follow_universe
from sgdlm.filter.predictive import Outcome
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.step import StepResult, step
from sgdlm.io.schema import Row
from sgdlm.universe.panel import Close
from sgdlm.universe.screening import Screened


def screen_and_step(state: State, close: Close, spec: Spec, engine: Engine) -> tuple[Screened, StepResult]:
    """Learn from the members' returns that are fit for it."""
    history, screened = state.history.after(close, spec.jump_limit)
    members = state.layout.members
    outcome = Outcome(close.time, state.predictors, close.returns[members], history.usable[members])
    return screened, step(state._replace(history=history, age=state.age + 1), outcome, spec, engine)


def filter_day(state: State, close: Close, spec: Spec, engine: Engine) -> tuple[State, Row]:
    """Tomorrow's state, and the day's row of the store but for its forecasts."""
    screened, (stepped, forecast, naive, (posterior, diagnostics)) = screen_and_step(
        state, close, spec, engine
    )
    tomorrow = follow_universe(stepped, spec)

    scored, graph = screened.scorable[state.layout.members], state.layout.graph
    coefficients = graph.coefficients(posterior.where(forecast.outcome.usable, state.prior).mean)
    return tomorrow, {
        "time": close.time,
        "observed": close.returns,
        "predictor_value": close.predictors,
        "status": stepped.history.status(screened, tomorrow.layout.members),
        "log_score": forecast.log_density(scored, naive, diagnostics.log_det),
        "observed_count": scored.sum(),
        "coefficient": stepped.widen(np.where(graph.filled, coefficients, np.nan)),
        "parent": stepped.widen(state.layout.parents, fill=-1),
        "recoupling": diagnostics.method,
        "ess": diagnostics.ess,
        "entropy": diagnostics.entropy,
        "sign_flips": diagnostics.sign_flips,
        "trouble": diagnostics.trouble,
    }
