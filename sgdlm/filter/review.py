"""Every few weeks, find the followers, the leads and the skews again in the market's past returns."""

import numpy as np

from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.thin_trading import pause_chances, with_pauses_spread
from sgdlm.inputs.history import MarketHistory
from sgdlm.model.arrays import Flags, Floats, Integers, zero_for_nan
from sgdlm.model.followers import Tie, find_followers, tracking_errors
from sgdlm.model.leads import Leads, find_leads
from sgdlm.model.relations import Relations
from sgdlm.model.skew import find_leans

_FEWEST_ROWS = 100
_LARGEST_CHANGE = 2.0  # of a tracking error's variance, that the filter is left to learn
_FLOOR = 1e-3  # of a follower's deviation, below which no tracking error is learnt
_SMOOTH = 0.6  # a correlation of successive returns, about zero


def past_errors(
    past: np.ndarray, history: MarketHistory, relations: Relations, age: int, spec: Spec
) -> Floats:
    """Return what the factors and the SGDLM are to explain of the market's `past` returns (days, n)."""
    return with_pauses_spread(relations.errors_of(past, age), pause_chances(history, spec))


def review_is_due(state: State, spec: Spec) -> bool:
    """It is due by the calendar, if there has been none, or since a follower or a leader no longer trades."""
    if not spec.quoting:
        return False
    followers, weights, *_ = state.relations
    if state.age % spec.quoting.review_days == 0 or not len(state.relations.lean):
        return True
    return (
        bool(len(followers))
        and not state.history.active[[*followers, *np.flatnonzero(weights.any(axis=0))]].all()
    )


def reviewed(before: Relations, history: MarketHistory, members: Integers, age: int, spec: Spec) -> Relations:
    """Find the relations among the `members`.

    A thin series has none, since its lags are not the market's. Nor has a smooth one, such as cash: it
    foretells only itself, and what the others seem to owe to it is chance.
    """
    if not (constants := spec.quoting) or len(history.returns) < _FEWEST_ROWS:
        return Relations()
    past, eligible = history.returns.astype(float), np.zeros(len(history.series), dtype=bool)
    eligible[members] = (history.active & (pause_chances(history, spec) == 0))[members]
    values = zero_for_nan(past)
    # A fixed rate is exact too. With no leaders it gets only the dither.
    changes = np.abs(np.diff(values[-_FEWEST_ROWS:], axis=0)).max(axis=0)
    fixed = eligible & (changes < _FLOOR * np.abs(values[-1]))
    eligible &= np.vecdot(values[1:].T, values[:-1].T) < _SMOOTH * np.vecdot(values.T, values.T)
    ties = find_followers(past, eligible, before.followers, constants)
    ties |= dict.fromkeys(np.flatnonzero(fixed).tolist(), Tie(0.0 * eligible, 0.0, 1.0, len(past)))
    followers = np.array(list(ties), np.int64)
    eligible[followers] = False  # They have their leaders' leads and skew.
    lean, leads = np.zeros(len(eligible)), Leads(*np.zeros((2, 0, len(eligible))))
    if eligible.any():
        own = past if eligible.all() else past[:, eligible]
        found, lean[eligible] = (
            find_leads(own, len(before.leads.weights), constants),
            find_leans(own, constants),
        )
        leads = Leads(*np.zeros((2, len(found.weights), len(eligible))))
        leads.weights[:, eligible], leads.loadings[:, eligible] = found
    return Relations(
        followers,
        np.reshape([tie.weights for tie in ties.values()], (len(ties), len(eligible))),
        np.array([tie.optimism for tie in ties.values()]),
        np.array([age - tie.rows for tie in ties.values()], np.int64),
        _FLOOR * np.sqrt(history.recent.variance[followers]),
        leads,
        lean,
    )


def much_changed(before: Relations, after: Relations, history: MarketHistory, rows: int) -> Flags:
    """Flag the series (n,) whose errors are now another thing, judging by the latest `rows`."""
    everyone, past = np.arange(len(history.series)), history.returns[-rows:].astype(float)
    old, new = (
        dict(zip(each.followers.tolist(), each.among(everyone).weights, strict=True))
        for each in (before, after)
    )
    changed = np.isin(everyone, list(old.keys() ^ new.keys()))
    for series in old.keys() & new.keys():
        squares = np.square([tracking_errors(past, series, each[series]) for each in (old, new)])
        squares += _FLOOR**2 * history.recent.variance[series]
        sizes = squares[:, ~np.isnan(squares).any(axis=0)].sum(axis=1)
        changed[series] = sizes.max() > _LARGEST_CHANGE * sizes.min()
    return changed
