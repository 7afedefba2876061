"""What surrounds the step: screen the market's returns before it, and follow its changes after it."""

import numpy as np

from sgdlm.engines.base import Engine
from sgdlm.filter.declared_breaks import after_breaks
from sgdlm.filter.gaps import accrued_after, as_one_day
from sgdlm.filter.membership import follow_universe
from sgdlm.filter.predictive import Outcome, weight_of_day
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.step import StepResult, step
from sgdlm.inputs.panel import Close
from sgdlm.inputs.screening import Screened
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags
from sgdlm.store.schema import Row


def screen_and_step(
    state: State, close: Close, spec: Spec, engine: Engine, heeded: Flags | bool = True
) -> tuple[Screened, StepResult]:
    """Learn from the members' returns that are fit for it, and `heeded`."""
    history, screened = state.history.after(close, spec.jump_limit)
    members = state.layout.members
    returns, usable = screened.returns[members], history.usable[members] & heeded
    weight = weight_of_day(returns, usable, state.layout.active) if history.trading else 1.0
    outcome = Outcome(close.time, state.predictors, returns, usable, weight, screened.closed[members])
    outcome = as_one_day(state, outcome, screened.spans[members], spec)
    return screened, step(state._replace(history=history, age=state.age + 1), outcome, spec, engine)


def filter_day(state: State, close: Close, spec: Spec, engine: Engine) -> tuple[State, Row]:
    """Tomorrow's state, and the day's row of the store but for its forecasts and its log score.

    Tomorrow does not need that score, so the row's "score" is a function that works it out.
    """
    screened, (stepped, forecast, naive, (posterior, diagnostics)) = screen_and_step(
        state, close, spec, engine
    )
    members, graph, returns = state.layout.members, state.layout.graph, forecast.outcome.returns
    tomorrow = stepped._replace(accrued=accrued_after(state, forecast, stepped.history))
    broken = (close.marks & Status.BREAK.value != 0) | screened.steps
    tomorrow = after_breaks(tomorrow, forecast, returns, broken[members], spec)
    tomorrow = follow_universe(tomorrow, spec)

    scored = screened.scorable[members]
    log_slope = screened.log_slopes[members][scored].sum()
    coefficients = graph.coefficients(posterior.where(forecast.outcome.usable, state.prior).mean)
    return tomorrow, {
        "time": close.time,
        "observed": close.returns,
        "one_day": close.returns[members]
        if state.history.levels
        else np.where(screened.closed[members], np.nan, returns),
        "splits": screened.splits,
        "predictor_value": close.predictors,
        "status": stepped.history.status(close, screened, tomorrow.layout.members),
        "score": lambda: forecast.log_density(scored, naive, diagnostics.log_det) + log_slope,
        "observed_count": scored.sum(),
        "coefficient": stepped.widen(np.where(graph.filled, coefficients, np.nan)),
        "parent": stepped.widen(state.layout.parents, fill=-1),
        "recoupling": diagnostics.method,
        "ess": diagnostics.ess,
        "entropy": diagnostics.entropy,
        "sign_flips": diagnostics.sign_flips,
        "trouble": diagnostics.trouble,
    }
