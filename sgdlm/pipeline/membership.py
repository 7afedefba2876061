"""Series come and go, and the model follows."""

import numpy as np

from sgdlm.config import Config
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.graph import EMPTY
from sgdlm.model.priors import opened, paper_prior, scaled_prior
from sgdlm.model.rewiring import hand_over, rehearse, with_slots
from sgdlm.pipeline.families import assign_parents, quota_of
from sgdlm.pipeline.record import YEAR, Record
from sgdlm.pipeline.state import Layout, State
from sgdlm.pipeline.structure import aggregate_weights, dynamics_of, graph_of, regressor_squares


def founded(record: Record, members: Integers, history: Floats, config: Config) -> State:
    """The first state, with parents chosen on all of the training data's `history`."""
    quota = np.array([quota_of(record.series[j], config, founder=True) for j in members])
    layout = Layout(members, record.active[members], quota, np.empty((len(members), 0), dtype=np.int64))
    layout = layout._replace(parents=assign_parents(layout, record.series, history, config))
    return _blank_state(record, layout, config)


def follow_market(state: State, config: Config) -> State:
    """The same state, on most days."""
    record, old = state.record, state.layout
    members = record.members_after(old.members)
    if np.array_equal(members, old.members) and np.array_equal(record.active[members], old.active):
        return state
    stays = np.isin(members, old.members)
    source = np.minimum(np.searchsorted(old.members, members), len(old.members) - 1)
    quota = np.where(
        stays, old.quota[source], [quota_of(record.series[j], config, founder=False) for j in members]
    )
    before = Layout(
        members, record.active[members], quota, np.where(stays[:, None], old.parents[source], EMPTY)
    )
    layout = before._replace(
        parents=assign_parents(before, record.series, record.history.astype(float), config)
    )

    blank = _blank_state(record, layout, config)
    carried = with_slots(state.prior.take(source), blank.prior.mean.shape[1])
    pasts = _node_history(record, old, config), _node_history(record, layout, config)
    _pass_on_lost_parents(carried, before.parents, layout.parents, *pasts)
    squares = regressor_squares(record, layout, graph_of(layout, record.series, config), config)
    prior = opened(carried, record.tape.variance[members], squares)
    if not stays.all():
        for part, rehearsed in zip(prior, _rehearsed(blank, ~stays, pasts[1], config), strict=True):
            part[~stays] = rehearsed
    return State(record, layout, prior, np.where(stays[:, None], state.lags[source], blank.lags))


def _blank_state(record: Record, layout: Layout, config: Config) -> State:
    squares = regressor_squares(record, layout, graph_of(layout, record.series, config), config)
    prior = (paper_prior if config.priors == "paper" else scaled_prior)(
        record.tape.variance[layout.members], squares
    )
    # A lag that was not observed is at its expectation.
    lags = np.nan_to_num(record.history[::-1][: config.lags, layout.members].T).astype(float)
    return State(record, layout, prior, lags)


def _node_history(record: Record, layout: Layout, config: Config) -> Floats:
    """(days, nodes + 1): the last column, which EMPTY picks, is NaN. Aggregates are of what was seen."""
    history = record.history[-YEAR:].astype(float)
    weights, values = aggregate_weights(layout, record.series, config), history[:, layout.members]
    present = ~np.isnan(values) @ np.abs(weights).T
    aggregates = (
        np.nan_to_num(values)
        @ weights.T
        * np.abs(weights).sum(axis=1)
        / np.where(present > 0, present, np.nan)
    )
    return np.column_stack([aggregates, history, np.full(len(history), np.nan)])


def _pass_on_lost_parents(
    belief: NormalGamma, before: Integers, after: Integers, old_past: Floats, new_past: Floats
) -> None:
    before = np.pad(before, ((0, 0), (0, after.shape[1] - before.shape[1])), constant_values=EMPTY)
    lost = (before != after) & (before != EMPTY)
    for member in np.flatnonzero(lost.any(axis=1)).tolist():
        hand_over(belief, member, lost[member], old_past[:, before[member]], new_past[:, after[member]])


def _rehearsed(blank: State, newcomers: Flags, past: Floats, config: Config) -> NormalGamma:
    """Newcomers learn from their last year, but for the predictors that are not on record."""
    record, parents = blank.record, blank.layout.parents[newcomers]
    belief, series = blank.prior.take(newcomers), blank.layout.members[newcomers]
    values = record.history[-YEAR:, series].astype(float)
    regressors = np.zeros((*values.shape, belief.mean.shape[1]))
    regressors[..., 0] = 1
    for lag in range(1, config.lags + 1):
        regressors[lag:, :, lag] = np.nan_to_num(values[:-lag])
    regressors[..., regressors.shape[2] - blank.slots :] = np.where(parents == EMPTY, 0, past[:, parents])
    dynamics = dynamics_of([record.series[j] for j in series], belief, blank.slots, config)
    return rehearse(belief, dynamics, values, regressors)
