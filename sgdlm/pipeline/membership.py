"""Series come and go, parents are chosen anew, and the beliefs follow without a jump in the forecasts."""

import numpy as np

from sgdlm.config import FADE_DAYS, Config
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.graph import EMPTY
from sgdlm.model.market import market_start
from sgdlm.model.priors import opened, paper_prior, scaled_prior
from sgdlm.model.rewiring import faded, hand_over, rehearse, rescaled, with_slots
from sgdlm.pipeline.aggregates import aggregate_weights
from sgdlm.pipeline.families import assign_parents, outranked, quota_of
from sgdlm.pipeline.record import YEAR, Record
from sgdlm.pipeline.state import Layout, State
from sgdlm.pipeline.steering import with_market_risk_of
from sgdlm.pipeline.structure import dynamics_of, market_slots, node_sizes, regressor_squares


def founded(record: Record, members: Integers, history: Floats, config: Config) -> State:
    """The first state, with parents chosen on all of the training data's `history`."""
    quota = np.array([quota_of(record.series[j], config, founder=True) for j in members])
    weights, none = aggregate_weights(record, members, config), np.empty((len(members), 0), dtype=np.int64)
    layout = Layout(members, record.active[members], quota, none, weights)
    return _blank_state(
        record, layout._replace(parents=assign_parents(layout, record.series, history, config)), config
    )


def follow_market(state: State, config: Config) -> State:
    """The state with tomorrow's members and parents: the same, on most days."""
    days_left = (
        -int(state.age) % config.reselect_days
        if config.reselect_days and isinstance(config.parents, int)
        else -1
    )
    changed = state
    if days_left == FADE_DAYS - 1:
        changed = changed._replace(leaving=outranked(state.layout, state.record.history, config))
    if changed.leaving.any():
        changed = changed._replace(prior=faded(changed.prior, changed.leaving, 1 / (days_left + 1)))
    members, layout = state.record.members_after(state.layout.members), state.layout
    same = np.array_equal(members, layout.members) and np.array_equal(
        state.record.active[members], layout.active
    )
    if days_left == 0 or not same:
        changed = _rewired(changed, members, config, faded_out=days_left == 0)
    return changed if changed.prior is state.prior else with_market_risk_of(state, changed, config)


def _rewired(state: State, members: Integers, config: Config, faded_out: bool) -> State:
    record, old = state.record, state.layout
    stays = np.isin(members, old.members)
    source = np.minimum(np.searchsorted(old.members, members), len(old.members) - 1)
    leaving = state.leaving[source] & stays[:, None]
    quota = np.where(
        stays, old.quota[source], [quota_of(record.series[j], config, founder=False) for j in members]
    )
    kept = np.where(stays[:, None] & ~(leaving & faded_out), old.parents[source], EMPTY)
    layout = Layout(members, record.active[members], quota, kept, aggregate_weights(record, members, config))
    layout = layout._replace(parents=assign_parents(layout, record.series, record.history, config))

    blank = _blank_state(record, layout, config)
    extra = ((0, 0), (0, blank.slots - state.slots))
    before = np.pad(kept, extra, constant_values=EMPTY)
    prior = with_slots(state.prior.take(source), blank.prior.mean.shape[1])
    prior = rescaled(
        prior, np.where(before == layout.parents, _change_of_size(record, old, layout)[before], 1)
    )
    pasts = _node_history(record, old), _node_history(record, layout)
    lost = (before != layout.parents) & (before != EMPTY)
    for member in np.flatnonzero(lost.any(axis=1)).tolist():
        hand_over(
            prior, member, lost[member], pasts[0][:, before[member]], pasts[1][:, layout.parents[member]]
        )
    prior = opened(prior, record.tape.variance[members], regressor_squares(record, layout, config))
    if not stays.all():
        for part, rehearsed in zip(prior, _rehearsed(blank, ~stays, pasts[1], config), strict=True):
            part[~stays] = rehearsed
    lags = np.where(stays[:, None], state.lags[source], blank.lags)
    return state._replace(
        layout=layout, prior=prior, lags=lags, leaving=np.pad(leaving & (not faded_out), extra) & ~lost
    )


def _blank_state(record: Record, layout: Layout, config: Config) -> State:
    first_prior = paper_prior if config.priors == "paper" else scaled_prior
    prior = first_prior(record.tape.variance[layout.members], regressor_squares(record, layout, config))
    if (slots := market_slots(layout, config)).any() and config.priors != "paper":
        prior = market_start(prior, slots, layout.weights[0], record.history[:, layout.members].astype(float))
    # A lag that was not observed is at its expectation.
    lags = np.nan_to_num(record.history[::-1][: config.lags, layout.members].T).astype(float)
    return State(record, layout, prior, lags, np.zeros(layout.parents.shape, dtype=bool))


def _change_of_size(record: Record, old: Layout, new: Layout) -> Floats:
    """(nodes + 1,): what a coefficient must be multiplied by, as reweighting changes its aggregate's size."""
    before, after = (node_sizes(record, layout)[len(layout.members) :] for layout in (old, new))
    ratio = np.divide(before, after, out=np.ones_like(before), where=before * after > 0)
    return np.concatenate([ratio, np.ones(len(record.series) + 1)])


def _node_history(record: Record, layout: Layout) -> Floats:
    """(days, nodes + 1): the last column, which EMPTY picks, is NaN. Aggregates are of what was seen."""
    history = record.history[-YEAR:].astype(float)
    values = history[:, layout.members]
    shares = np.abs(layout.weights) * np.sqrt(record.tape.variance[layout.members])
    present = ~np.isnan(values) @ shares.T
    aggregates = (
        np.nan_to_num(values) @ layout.weights.T * shares.sum(axis=1) / np.where(present > 0, present, np.nan)
    )
    return np.column_stack([aggregates, history, np.full(len(history), np.nan)])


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
