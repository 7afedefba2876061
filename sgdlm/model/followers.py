"""Followers: series that others nearly span, such as an index beside its members, or a pegged currency.

A follower's return is a weighted sum of its *leaders'* returns on the same day, plus a tracking error. The
factors and the SGDLM see only that error, so a hedge keeps the small risk that it has. No chain of followers
closes, so the change of variables has a Jacobian of one.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from sgdlm.model.arrays import Flags, Floats, Integers, zero_for_nan
from sgdlm.model.constants import Constants
from sgdlm.model.parents import evened

_PEERS = 10  # of a series, in the quick regression that finds candidates
_MOST_LEADERS = 400
_FEWEST_DAYS = 30
_HALF_LIFE = 150  # rows
_ROBUST_DOF = 5.0
_LARGEST_SQUARE = 16.0  # of a tracking error, in mean squares
_MISSING_SHARE = 0.1  # of the leaders' weight, beyond which a day shows no tracking error


class Tie(NamedTuple):
    """How one series follows the others."""

    weights: Floats  # (m,)
    share: float  # of its variance that they leave on a new day
    optimism: float  # a new day's tracking error over a fitted day's
    rows: int  # the latest ones, on which it holds


def tracking_errors(past: Floats, series: int, weights: Floats) -> Floats:
    """Return what the leaders leave of a series' `past` (days, m); NaN where much of them is missing."""
    leaders = np.flatnonzero(weights)
    values, sizes = past[:, leaders], np.abs(weights[leaders])
    errors = past[:, series] - zero_for_nan(values) @ weights[leaders]
    return np.where(np.isnan(values) @ sizes > _MISSING_SHARE * sizes.sum(), np.nan, errors)


def find_followers(past: Floats, eligible: Flags, before: Integers, constants: Constants) -> dict[int, Tie]:
    """Tie the followers among the `eligible` (m,) to their leaders. Each comes after its own leaders.

    The best explained is taken first, and may then lead no more. Those that followed `before`, in this same
    order, keep their turn and need not fit as closely, so that roles seldom change.
    """
    free, ties = eligible & (np.count_nonzero(zero_for_nan(past), axis=0) >= _FEWEST_DAYS), dict[int, Tie]()
    if np.count_nonzero(free) < 2:
        return ties
    for series in before[::-1].tolist():
        if free[series] and (tie := _tie(past, series, free, constants)).share < constants.release_share:
            free[series], ties[series] = False, tie
    waiting = {j: _tie(past, j, free, constants) for j in _candidates(past, free, constants).tolist()}
    while waiting := {j: tie for j, tie in waiting.items() if tie.share < constants.follower_share}:
        best = min(waiting, key=lambda j: waiting[j].share)
        free[best], ties[best] = False, waiting.pop(best)
        waiting |= {j: _tie(past, j, free, constants) for j, tie in waiting.items() if tie.weights[best]}
    return dict(reversed(ties.items()))


def _candidates(past: Floats, free: Flags, constants: Constants) -> Integers:
    """Find the series that their closest peers and the average explain well, or that lately have a twin."""
    series = np.flatnonzero(free)
    if (count := len(series)) < 2:
        return series[:0]
    values = _unit_columns(evened(past[-2 * _HALF_LIFE :, series]).values).astype(np.float32)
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

    latest = _unit_columns(zero_for_nan(past[-constants.peg_days :, series])).astype(np.float32)
    twins = np.count_nonzero(np.square(latest.T @ latest) > 1 - constants.peg_share, axis=1) > 1
    return series[(left < 2 * constants.follower_share) | twins]


def _tie(past: Floats, series: int, free: Flags, constants: Constants) -> Tie:
    """Fit a basket on the whole past, or take a twin of the latest rows if it does much better there."""
    others, rows = np.flatnonzero(free & (np.arange(len(free)) != series)), constants.peg_days
    target, leaders = past[:, series], zero_for_nan(past[:, others])
    seen, weights = ~np.isnan(target), np.zeros(len(free))
    if not len(others):
        return Tie(weights, np.inf, 1.0, len(past))
    ages = np.arange(len(past))[::-1][seen]
    weights[others], share, optimism = _basket(target[seen], leaders[seen], 0.5 ** (ages / _HALF_LIFE))
    basket = Tie(weights, share, optimism, len(past))

    latest = seen & (np.arange(len(past)) >= len(past) - rows)
    if np.count_nonzero(target[latest]) < _FEWEST_DAYS:
        return basket
    target, leaders = target[latest], leaders[latest]
    twin = int(np.abs(target @ _unit_columns(leaders)).argmax())
    slope = np.linalg.lstsq(leaders[:, [twin]], target)[0][0]
    left = np.sum((target - slope * leaders[:, twin]) ** 2)
    by_basket = np.sum((optimism * (target - leaders @ weights[others])) ** 2)
    if left < constants.peg_share * (target @ target) and (
        2 * left < by_basket or share >= constants.follower_share
    ):
        return Tie(slope * (np.arange(len(free)) == others[twin]), left / (target @ target), 1.0, rows)
    return basket


def _basket(target: Floats, leaders: Floats, days: Floats) -> tuple[Floats, float, float]:
    """Regress on all `leaders` with the weights `days`. Return the first three fields of a `Tie`.

    Each coefficient has the sign of its correlation, as in an index. That alone leaves out most strangers,
    even with more leaders than days. Their plain sum is a regressor too, for an index of equal weights.
    """
    sd = np.sqrt(np.mean(target**2))
    days = days / np.maximum(np.abs(target) / sd, 1) ** 2  # No storm and no wrong price may decide.
    alike = (target * days) @ _unit_columns(leaders)
    chosen = np.argsort(-np.abs(alike), kind="stable")[:_MOST_LEADERS]
    columns = np.column_stack([leaders[:, chosen] * np.sign(alike[chosen]), leaders @ np.sign(alike)])
    lengths, robust = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny), 1.0
    for _ in range(2):
        roots = np.sqrt(days * robust)
        solution = nnls(columns / lengths * roots[:, None], target * roots, maxiter=30 * len(lengths))[0]
        squares = (target - columns @ (solution / lengths)) ** 2
        typical = np.average(squares, weights=days * robust) + np.finfo(float).tiny
        robust = 1 / (_ROBUST_DOF + squares / typical)
    weights = np.full(len(alike), solution[-1] / lengths[-1])
    weights[chosen] += solution[:-1] / lengths[:-1]
    # Generalised cross-validation, on as many days as the weights are worth.
    optimism = 1 / max(1 - np.count_nonzero(solution) * (days @ days) / days.sum() ** 2, 0.1)
    share = optimism**2 * (days @ np.minimum(squares, _LARGEST_SQUARE * typical)) / (days @ target**2)
    return weights * np.sign(alike), float(share), optimism


def _unit_columns(values: Floats) -> Floats:
    return values / np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
