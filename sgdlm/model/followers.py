"""Followers: series that others nearly span, such as an index beside its members, or a pegged currency.

A follower's log-return is that of a basket of its *leaders* on the same day, plus a tracking error. The
factors and the SGDLM see only that error, so a hedge keeps the small risk that it has. No chain of followers
closes, so the change of variables has a Jacobian of one.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats, Integers, zero_for_nan
from sgdlm.model.baskets import HALF_LIFE, narrow_baskets, unit_columns, wide_basket
from sgdlm.model.constants import Constants
from sgdlm.model.parents import evened

LARGEST_LEAD, LEAST_BASKET = 10.0, 0.01  # a leader's log-return, and the value left of a leveraged basket
_PEERS = 10  # of a series, in the quick regression that finds candidates
_FEWEST_DAYS = 30
_DAYS_A_LEADER, _LEADERS_AT_FIRST = 5, 4  # in a narrow basket, and in those that find candidates
_LEAST_FALL = 4.0  # from what the earlier rows or the market leave of a variance, to what a new peg does
_MISSING_SHARE = 0.1  # of the leaders' weight, beyond which a day shows no tracking error


class Tie(NamedTuple):
    """How one series follows the others."""

    weights: Floats  # (m,)
    share: float  # as in `Basket`, but smaller for a peg that is clearly new
    optimism: float  # as in `Basket`
    rows: int  # the latest ones, on which it holds


def gains_of(log_returns: Floats) -> Floats:
    return np.expm1(np.minimum(log_returns, LARGEST_LEAD))


def log_of_basket(gains: Floats) -> Floats:
    """Funds, indices and portfolios all add up simple returns, so a tie in logs would leave their squares."""
    return np.log1p(np.maximum(gains, LEAST_BASKET - 1))


def led_by(weights: Floats, log_returns: Floats) -> Floats:
    """Return the log-returns of baskets with the `weights` (..., m), from the series' (m, ...)."""
    return log_of_basket(weights @ gains_of(log_returns))


def tracking_errors(past: Floats, series: int, weights: Floats) -> Floats:
    """Return what the leaders leave of a series' `past` (days, m); NaN where much of them is missing."""
    leaders = np.flatnonzero(weights)
    values, sizes = past[:, leaders].astype(float), np.abs(weights[leaders])
    errors = past[:, series] - led_by(weights[leaders], zero_for_nan(values).T)
    return np.where(np.isnan(values) @ sizes > _MISSING_SHARE * sizes.sum(), np.nan, errors)


def find_followers(past: Floats, eligible: Flags, before: Integers, constants: Constants) -> dict[int, Tie]:
    """Tie the followers among the `eligible` (m,) to their leaders. Each comes after its own leaders.

    The best explained is taken first, and may then lead no more. Those that followed `before`, in this same
    order, keep their turn and need not fit as closely, so that roles seldom change.
    """
    free, ties = eligible & (np.count_nonzero(zero_for_nan(past), axis=0) >= _FEWEST_DAYS), dict[int, Tie]()
    if np.count_nonzero(free) < 2:
        return ties
    gains = gains_of(past)
    for series in before[::-1].tolist():
        if free[series] and (tie := _tie(gains, series, free, constants)).share < constants.release_share:
            free[series], ties[series] = False, tie
    waiting = {j: _tie(gains, j, free, constants) for j in _candidates(gains, free, constants).tolist()}
    while waiting := {j: tie for j, tie in waiting.items() if tie.share < constants.follower_share}:
        best = min(waiting, key=lambda j: waiting[j].share)
        free[best], ties[best] = False, waiting.pop(best)
        waiting |= {j: _tie(gains, j, free, constants) for j, tie in waiting.items() if tie.weights[best]}
    return dict(reversed(ties.items()))


def _candidates(gains: Floats, free: Flags, constants: Constants) -> Integers:
    """Find the series that their closest peers and the average explain well, or that are lately pegged."""
    series = np.flatnonzero(free)
    if (count := len(series)) < 2:
        return series[:0]
    gains = gains[:, series]
    values = unit_columns(evened(gains[-2 * HALF_LIFE :]).values).astype(np.float32)
    correlation, own = values.T @ values, np.arange(count)[:, None]
    sums, strength = correlation.sum(axis=1, dtype=float), np.abs(correlation)
    np.fill_diagonal(strength, -1)
    peers = np.argpartition(strength, -(size := min(_PEERS, count - 1)))[:, -size:]

    # The last regressor is the sum of all the others.
    gram, cross = np.empty((count, size + 1, size + 1)), np.column_stack([correlation[own, peers], sums - 1])
    gram[:, :-1, :-1] = correlation[peers[:, :, None], peers[:, None]]
    gram[:, -1, :-1] = gram[:, :-1, -1] = sums[peers] - cross[:, :-1]
    gram[:, -1, -1] = sums.sum() - 2 * sums + 1
    left = 1 - np.vecdot(cross, np.linalg.solve(gram + 1e-3 * np.eye(size + 1), cross[..., None])[..., 0])

    found = left < 2 * constants.follower_share
    for rows in _peg_rows(constants):
        found |= _pegs(gains, own[:, 0], rows, _LEADERS_AT_FIRST)[1] < constants.follower_share
    return series[found]


def _peg_rows(constants: Constants) -> tuple[int, int]:
    return 3 * constants.peg_days, constants.peg_days


def _pegs(gains: Floats, targets: Integers, rows: int, most: int) -> tuple[Floats, Floats]:
    """Fit narrow baskets on the latest `rows`. Return their weights, and their shares as ties.

    A peg must be new, or the wide basket would do. The newer it is, the looser it may be, since the filter is
    slow to learn it. It must also be the series' own, since a storm ties them all together.
    """
    weights, shares = narrow_baskets(gains[-rows:], targets, min(most, gains.shape[1] - 1))
    values, judged = unit_columns(zero_for_nan(gains[-rows:])), np.full(len(targets), np.inf)
    others = values.sum(axis=1, keepdims=True) - values[:, targets] - values @ (weights != 0).T
    by_market = 1 - np.vecdot(values[:, targets].T, unit_columns(others * (np.abs(others) > 1e-9)).T) ** 2
    enough = np.count_nonzero(values[:, targets], axis=0) >= _FEWEST_DAYS
    close = np.flatnonzero(enough & (_LEAST_FALL * shares < by_market))

    earlier, latest = gains[:-rows, targets[close]], gains[-rows:, targets[close]]
    leaders = np.flatnonzero(weights[close].any(axis=0))
    left = _typical_square(earlier - zero_for_nan(gains[:-rows, leaders]) @ weights[close][:, leaders].T)
    fall = np.minimum(left / np.maximum(_typical_square(earlier), _typical_square(latest)), 1) / shares[close]
    judged[close] = np.where(fall > _LEAST_FALL, shares[close] / fall.clip(1), np.inf)
    return weights, judged


def _typical_square(values: Floats) -> Floats:
    """Square the mean size, which outliers sway less than a mean square."""
    return (np.nansum(np.abs(values), axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)) ** 2 + 1e-300


def _tie(gains: Floats, series: int, free: Flags, constants: Constants) -> Tie:
    """Fit a wide basket on the whole past, or a narrow one on the latest rows if it is far better there."""
    among, weights = np.flatnonzero(free), np.zeros(len(free))
    if len(among) < 2:
        return Tie(weights, np.inf, 1.0, len(gains))
    gains, own = gains[:, among], np.flatnonzero(among == series)
    target, values = gains[:, own[0]], zero_for_nan(gains)
    basket = wide_basket(target, np.delete(values, own, axis=1))
    tie = Tie(np.insert(basket.weights, own, 0), *basket[1:], len(gains))
    for rows in _peg_rows(constants):
        (narrow,), (share,) = _pegs(gains, own, rows, rows // _DAYS_A_LEADER)
        peg = Tie(narrow, float(share), 1 / (1 - np.count_nonzero(narrow) / rows), rows)
        left, left_by_peg = (
            _typical_square(each.optimism * (target[-rows:] - values[-rows:] @ each.weights))
            for each in (tie, peg)
        )
        if share < constants.release_share and (
            2 * left_by_peg < left or tie.share >= constants.release_share
        ):
            tie = peg
    weights[among] = tie.weights
    return tie._replace(weights=weights)
