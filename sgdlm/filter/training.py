"""The first state: parents and priors from the training data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sgdlm.engines.base import Engine
from sgdlm.engines.plan import Plan
from sgdlm.errors import InputError
from sgdlm.filter.declared_breaks import after_breaks
from sgdlm.filter.membership import initial_state
from sgdlm.filter.predictive import Outcome, weight_of_day
from sgdlm.filter.review import past_errors
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Backlog, State
from sgdlm.filter.step import step
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags
from sgdlm.model.graph import Graph
from sgdlm.values.base import Values
from sgdlm.values.past_days import PastDays, screen_days

_WARM_UP_DRAWS = 1024  # for a day on which the closed form fails


def train(
    training: Panel, values: Values, spec: Spec, engine: Engine, check_plan: Callable[[Plan], None]
) -> State:
    """Make the prior for the day after `training`. `check_plan` may refuse the graph before its use."""
    past = screen_days(values, training, spec.jump_limit)
    state = initial_state(past.values, past.history, past.initial_members(), past.usable, spec)
    state = state._replace(backlog=Backlog(spanning=bool((training.marks & Status.SPANS_GAP).any())))
    _check_recoupling(state.layout.graph, spec)
    check_plan(state.layout.plan)
    for component in spec.components:
        component.check(state, spec)
    _check_evolution(state.prior.diagonal > 0, spec)
    return state if spec.priors == "paper" else warm_up(state, training, past, spec, engine)


def warm_up(state: State, training: Panel, past: PastDays, spec: Spec, engine: Engine) -> State:
    """Filter the last year of the training data, so that the first forecasts are already informed."""
    quick = replace(
        spec, recouple="none" if spec.recouple == "none" else "analytic", importance_draws=_WARM_UP_DRAWS
    )
    members, state = state.layout.members, state._replace(lags=0 * state.lags)
    known = training.predictors[..., : state.history.predictors.shape[1]]
    errors = past_errors(past.usable, state.history, state.relations, 0, spec)
    for day in range(max(len(training) - state.history.window, 1), len(training)):
        others, returns = np.nan_to_num(known[day - 1, members]), errors[day, members]
        predictors = np.column_stack([np.full(len(members), state.values.intercept), state.lags, others])
        observed, usable = past.errors[day, members], ~np.isnan(returns)
        weight = weight_of_day(
            observed,
            ~np.isnan(past.usable[day, members]),
            state.layout.active & (members < training.listed[day]),
        )
        closed = ~usable & ~state.history.open_on(training.times[day])[members]
        outcome = Outcome(training.times[day], predictors, returns, usable, weight, closed)
        state, forecast, *_ = step(state, outcome, quick, engine)
        declared = training.marks[day, members] & Status.BREAK != 0
        state = after_breaks(state, forecast, np.where(usable, returns, observed), declared, quick)
    return state


def _check_recoupling(graph: Graph, spec: Spec) -> None:
    child, slot = np.nonzero(graph.parents >= graph.series)
    if spec.recouple == "none" and graph.aggregates[graph.parents[child, slot] - graph.series, child].any():
        raise InputError(
            "recouple 'none' makes the model nearly singular when a series is part of its own aggregate "
            "parent. Use --recouple analytic, which is as fast, or --preset paper."
        )


def _check_evolution(used: Flags, spec: Spec) -> None:
    if not spec.evolution:
        return
    states, matrix = used.shape[1], np.array(spec.evolution)
    if len(matrix) > states:
        raise InputError(f"evolution has {len(matrix)} rows, but a series has only {states} states.")
    if any(
        np.linalg.matrix_rank(matrix[own][:, own]) < own.sum()
        for own in np.unique(used[:, : len(matrix)], axis=0)
    ):
        raise InputError(
            "evolution is singular on the states that some series has, and would freeze them. Change it."
        )
