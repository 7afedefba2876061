"""Series come and go, parents are chosen anew, and the beliefs follow without a jump in the forecasts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sgdlm.filter.aggregates import aggregate_weights
from sgdlm.filter.evolution import dynamics_of, node_sizes, regressor_squares
from sgdlm.filter.parent_selection import assign_parents, quota_of
from sgdlm.filter.review import much_changed, past_errors, review_is_due, reviewed
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Layout, State
from sgdlm.inputs.history import MarketHistory
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.graph import EMPTY
from sgdlm.model.priors import opened, paper_prior, scaled_prior
from sgdlm.model.relations import Relations
from sgdlm.model.rewiring import filter_alone, hand_over, rescaled, with_slots
from sgdlm.values.base import Values


def initial_state(
    values: Values, history: MarketHistory, members: Integers, past: Floats, spec: Spec, slots: int = 0
) -> State:
    """Make a state that has learnt nothing, with parents chosen on the training returns `past` (days, n).

    It has at least `slots` places for each member's parents.
    """
    relations = reviewed(Relations(), history, members, 0, spec)
    past = past_errors(past, history, relations, 0, spec)
    quota = np.array([quota_of(history.series[j], spec.parents, initial=True) for j in members])
    weights, none = aggregate_weights(history, members, spec), np.full((len(members), slots), EMPTY)
    layout = Layout(members, history.active[members], quota, none, weights)
    layout = replace(layout, parents=assign_parents(layout, history.series, past, spec))
    blank = _blank_state(values, _of_errors(history, relations, 0, spec), layout, spec)
    state = _with_first_prior(blank, spec.remainder(past, members, blank), spec)
    for component in spec.components:
        state = component.start(state, spec)
    return state._replace(history=history, relations=relations)


def follow_universe(state: State, spec: Spec) -> State:
    """The state with tomorrow's members, parents and relations: the same, on most days."""
    history = state.history
    members = history.members_after(state.layout.members, state.values.moves_needed(history))
    changed, requests = state, []
    for component in spec.components:
        changed, slots = component.review_parents(changed, spec)
        requests += [] if slots is None else [slots]
    layout = state.layout
    same = np.array_equal(members, layout.members) and np.array_equal(history.active[members], layout.active)
    if requests or not same:
        vacated = np.any([np.zeros(layout.parents.shape, dtype=bool), *requests], axis=0)
        changed = changed._replace(history=_of_errors(history, state.relations, state.age, spec))
        changed = _rewired(changed, members, vacated, spec)
    if changed.prior is not state.prior:
        changed = _followed(state, changed, spec)
    changed = changed._replace(history=history)
    return with_relations_reviewed(changed, spec) if review_is_due(changed, spec) else changed


def with_relations_reviewed(state: State, spec: Spec, first: Sequence[int] = ()) -> State:
    """A series that begins or ceases to follow others has new errors. It leaves, and joins as a newcomer.

    The `first` series are tried as followers before all others.
    """
    history, members = state.history, state.layout.members
    assert spec.quoting
    turns = state.relations._replace(followers=np.array([*state.relations.followers, *first], np.int64))
    relations = reviewed(turns, history, members, state.age, spec)
    renewed = much_changed(state.relations, relations, history, spec.quoting.peg_days)[members]
    if np.count_nonzero(renewed) and not renewed.all():
        for present, known in (members[~renewed], state.relations), (members, relations):
            state = state._replace(history=_of_errors(history, known, state.age, spec))
            kept = np.zeros(state.layout.parents.shape, dtype=bool)
            state = _followed(state, _rewired(state, present, kept, spec), spec)
    return state._replace(history=history, relations=relations)


def _of_errors(history: MarketHistory, relations: Relations, age: int, spec: Spec) -> MarketHistory:
    """Put the errors in place of the past returns. Parents, loadings and priors are chosen on those."""
    errors = past_errors(history.returns, history, relations, age, spec)
    return history._replace(returns=errors.astype(np.float32, copy=False))


def _followed(before: State, after: State, spec: Spec) -> State:
    for component in spec.components:
        after = component.after_rewiring(before, after, spec)
    return after


def _rewired(state: State, members: Integers, vacated: Flags, spec: Spec) -> State:
    """Carry the state over to `members`, and refill the `vacated` slots and those of lost parents."""
    history, old = state.history, state.layout
    source, stays = old.rows_of(members)
    quota = np.where(
        stays, old.quota[source], [quota_of(history.series[j], spec.parents, initial=False) for j in members]
    )
    kept = np.where(stays[:, None] & ~vacated[source], old.parents[source], EMPTY)
    layout = Layout(members, history.active[members], quota, kept, aggregate_weights(history, members, spec))
    layout = replace(layout, parents=assign_parents(layout, history.series, history.returns, spec))
    past = spec.remainder(history.returns, members, state)

    blank = _blank_state(state.values, history, layout, spec)
    before = np.pad(kept, ((0, 0), (0, blank.slots - state.slots)), constant_values=EMPTY)
    prior = with_slots(state.prior.take(source), blank.prior.mean.shape[1])
    prior = rescaled(
        prior, np.where(before == layout.parents, _change_of_size(history, old, layout)[before], 1)
    )
    pasts = _node_history(history, old, past), _node_history(history, layout, past)
    hand_over(prior, np.where(before == layout.parents, EMPTY, before), pasts[0], layout.parents, pasts[1])
    for component in spec.components:
        prior = component.open_slots(prior, layout, past)
    prior = opened(prior, history.recent.variance[members], regressor_squares(history, layout, spec.lags))
    if not stays.all():
        blank = _with_first_prior(blank, past, spec)
        for part, warmed in zip(prior, _warmed_up(blank, ~stays, pasts[1], spec), strict=True):
            part[~stays] = warmed
    lags = np.where(stays[:, None], state.lags[source], blank.lags)
    return state._replace(layout=layout, prior=prior, lags=lags)


def _blank_state(values: Values, history: MarketHistory, layout: Layout, spec: Spec) -> State:
    first_prior = paper_prior if spec.priors == "paper" else scaled_prior
    prior = first_prior(
        history.recent.variance[layout.members], regressor_squares(history, layout, spec.lags)
    )
    # A lag that was not observed is at its expectation.
    lags = np.nan_to_num(history.returns[::-1][: spec.lags, layout.members].T).astype(float)
    return State(values, history, layout, prior, lags, age=0, parts={})


def _with_first_prior(blank: State, past: Floats, spec: Spec) -> State:
    for component in spec.components:
        blank = blank._replace(prior=component.first_prior(blank, past, spec))
    return blank


def _change_of_size(history: MarketHistory, old: Layout, new: Layout) -> Floats:
    """(nodes + 1,): what a coefficient must be multiplied by, as reweighting changes its aggregate's size."""
    before, after = (node_sizes(history, layout)[len(layout.members) :] for layout in (old, new))
    ratio = np.divide(before, after, out=np.ones_like(before), where=before * after > 0)
    return np.concatenate([ratio, np.ones(len(history.series) + 1)])


def _node_history(history: MarketHistory, layout: Layout, past: Floats) -> Floats:
    """(days, nodes + 1): the last column, which EMPTY picks, is NaN. Aggregates are of what was seen."""
    past, aggregates = past[-history.window :].astype(float, copy=False), []
    if len(layout.weights):
        values = past.take(layout.members, axis=1)
        seen = ~np.isnan(values)
        shares = np.abs(layout.weights) * np.sqrt(history.recent.variance[layout.members])
        present = seen @ shares.T
        sums = np.where(seen, values, 0) @ layout.weights.T
        aggregates.append(sums * shares.sum(axis=1) / np.where(present > 0, present, np.nan))
    return np.column_stack([*aggregates, past, np.full(len(past), np.nan)])


def _warmed_up(blank: State, newcomers: Flags, past: Floats, spec: Spec) -> NormalGamma:
    """Newcomers learn from their last year, but for the predictors that are not on record."""
    history, parents = blank.history, blank.layout.parents[newcomers]
    belief, series = blank.prior.take(newcomers), blank.layout.members[newcomers]
    returns, values = history.returns[-history.window :, series], past[:, len(blank.layout.weights) + series]
    regressors = np.zeros((*values.shape, belief.mean.shape[1]))
    regressors[..., 0] = blank.values.intercept
    for lag in range(1, spec.lags + 1):
        regressors[lag:, :, lag] = np.nan_to_num(returns[:-lag])
    regressors[..., regressors.shape[2] - blank.slots :] = np.where(parents == EMPTY, 0, past[:, parents])
    dynamics = dynamics_of(history.series, series, belief, blank.slots, spec)
    return filter_alone(belief, dynamics, values, regressors)
