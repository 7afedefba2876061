"""What surrounds the step: screen the market's returns before it, and follow its changes after it."""

import numpy as np

from sgdlm.engines.base import Engine
from sgdlm.filter.declared_breaks import after_breaks
from sgdlm.filter.gaps import accrued_after, as_one_day
from sgdlm.filter.membership import follow_universe
from sgdlm.filter.predictive import Outcome, weight_of_day
from sgdlm.filter.record import FilteredDay, Fit, Observed
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.step import StepResult, step
from sgdlm.inputs.panel import Close
from sgdlm.inputs.screening import Screened
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags


def screen_and_step(
    state: State, close: Close, spec: Spec, engine: Engine, use_for_update: Flags | bool = True
) -> tuple[Screened, StepResult]:
    """Learn from the members' returns that are fit for it, among those flagged in `use_for_update`."""
    values, history, screened = state.values.observe(state.history, close, spec.jump_limit)
    members = state.layout.members
    returns, usable = screened.returns[members], history.usable[members] & use_for_update
    weight = weight_of_day(returns, usable, state.layout.active)
    outcome = Outcome(close.time, state.predictors, returns, usable, weight, screened.closed[members])
    outcome = as_one_day(state, outcome, screened.spans[members], spec)
    return screened, step(
        state._replace(values=values, history=history, age=state.age + 1), outcome, spec, engine
    )


def filter_day(state: State, close: Close, spec: Spec, engine: Engine) -> tuple[State, FilteredDay]:
    """Learn from one day, and return tomorrow's state with the day's record."""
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
    fit = Fit(
        stepped.widen(np.where(graph.filled, coefficients, np.nan)),
        stepped.widen(state.layout.parents, fill=-1),
        diagnostics.method,
        diagnostics.ess,
        diagnostics.entropy,
        diagnostics.sign_flips,
    )
    status = stepped.history.status(close, screened, tomorrow.layout.members)
    return tomorrow, FilteredDay(
        close.time,
        Observed(close.observed, status, close.predictors),
        fit,
        one_day_errors=np.where(screened.closed[members], np.nan, returns),
        log_score=lambda: forecast.log_density(scored, naive, diagnostics.log_det) + log_slope,
        scored_count=int(np.count_nonzero(scored)),
        splits=screened.splits,
        trouble=diagnostics.trouble,
    )
