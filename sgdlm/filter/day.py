"""What surrounds the step: screen the market's returns before it, and follow its changes after it."""

import numpy as np

from sgdlm.engines.base import Engine
from sgdlm.filter.declared_breaks import after_breaks
from sgdlm.filter.membership import follow_universe, with_relations_reviewed
from sgdlm.filter.predictive import Outcome, weight_of_day
from sgdlm.filter.quoted import carried_over, read_day
from sgdlm.filter.record import FilteredDay, Fit, Observed
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.step import StepResult, step
from sgdlm.filter.witnesses import straying_leaders
from sgdlm.inputs.panel import Close
from sgdlm.inputs.screening import Screened
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags, Floats


def ready_for(state: State, close: Close, spec: Spec) -> State:
    """Turn round the ties whose leaders are straying, before the day is learnt on the wrong side."""
    straying = straying_leaders(state, close.observed).tolist()
    return with_relations_reviewed(state, spec, straying) if straying else state


def screen_and_step(
    state: State, close: Close, spec: Spec, engine: Engine, use_for_update: Flags | bool = True
) -> tuple[Screened, Floats, StepResult]:
    """Learn from the members' returns that are fit for it, among those flagged in `use_for_update`.

    Also return the log slopes (m,) of the errors that the step saw, by the returns.
    """
    values, history, screened = state.values.observe(state.history, close, spec.jump_limit)
    members = state.layout.members
    returns, usable = screened.returns[members], history.usable[members] & use_for_update
    weight = weight_of_day(returns, usable, state.layout.active)
    outcome = Outcome(close.time, state.predictors, returns, usable, weight, screened.closed[members])
    reading = read_day(state, outcome, screened, spec)
    result = step(
        state._replace(values=values, history=history, age=state.age + 1), reading.outcome, spec, engine
    )
    tomorrow = carried_over(state, result.state, screened, reading, result.forecast, spec)
    return screened, screened.log_slopes[members] + reading.log_slopes, result._replace(state=tomorrow)


def filter_day(state: State, close: Close, spec: Spec, engine: Engine) -> tuple[State, FilteredDay]:
    """Learn from one day, and return tomorrow's state with the day's record."""
    state = ready_for(state, close, spec)
    screened, log_slopes, (stepped, forecast, naive, (posterior, diagnostics)) = screen_and_step(
        state, close, spec, engine
    )
    members, graph, returns = state.layout.members, state.layout.graph, forecast.outcome.returns
    broken = (close.marks & Status.BREAK.value != 0) | screened.steps
    tomorrow = after_breaks(stepped, forecast, returns, broken[members], spec)
    tomorrow = follow_universe(tomorrow, spec)

    scored = screened.scorable[members]
    log_slope = log_slopes[scored].sum()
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
        errors=np.where(
            screened.closed[members], np.nan, screened.returns[members] if spec.quoting else returns
        ),
        log_score=lambda: forecast.log_density(scored, naive, diagnostics.log_det) + log_slope,
        scored_count=int(np.count_nonzero(scored)),
        splits=screened.splits,
        trouble=diagnostics.trouble,
    )
