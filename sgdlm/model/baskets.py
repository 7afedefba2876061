"""Regressions of one series' simple returns on the others': on many of them, or on a few."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from sgdlm.model.arrays import Floats, Integers, zero_for_nan

HALF_LIFE = 150  # rows
_MOST_LEADERS = 400
_ROBUST_DOF = 5.0
_LARGEST_SQUARE = 16.0  # of a tracking error, in mean squares
_CLEAR_WEIGHT = 2.0  # standard errors
_TINY = np.finfo(float).tiny


class Basket(NamedTuple):
    weights: Floats  # on the leaders
    share: float  # of the series' variance that they leave on a new day
    optimism: float  # a new day's tracking error over a fitted day's


def unit_columns(values: Floats) -> Floats:
    return values / np.maximum(np.linalg.norm(values, axis=0), _TINY)


def wide_basket(target: Floats, leaders: Floats) -> Basket:
    """Regress the `target` (days,) on all `leaders` (days, m), with recent days counting most.

    Each coefficient has the sign of its correlation, as in an index. That alone leaves out most strangers,
    even with more leaders than days. Their plain sum is a regressor too, for an index of equal weights.
    """
    seen = ~np.isnan(target)
    days = (0.5 ** (np.arange(len(target))[::-1] / HALF_LIFE) * _calming(target) ** 2)[seen]
    target, leaders = target[seen], leaders[seen]
    alike = (target * days) @ unit_columns(leaders)
    chosen = np.argsort(-np.abs(alike), kind="stable")[:_MOST_LEADERS]
    columns = np.column_stack([leaders[:, chosen] * np.sign(alike[chosen]), leaders @ np.sign(alike)])
    lengths, robust = np.maximum(np.linalg.norm(columns, axis=0), _TINY), 1.0
    columns, worth = columns / lengths, days.sum() ** 2 / (days @ days)
    for last in (False, True):
        roots = np.sqrt(days * robust)
        problem = columns * roots[:, None], target * roots
        solution = _nonnegative(*problem)[0]
        if last:
            solution = _without_strangers(*problem, solution, worth)
        squares = (target - columns @ solution) ** 2
        typical = np.average(squares, weights=days * robust) + _TINY
        robust = 1 / (_ROBUST_DOF + squares / typical)
    weights = np.full(len(alike), solution[-1] / lengths[-1])
    weights[chosen] += solution[:-1] / lengths[:-1]
    optimism = 1 / max(1 - np.count_nonzero(solution) / worth, 0.1)  # by generalised cross-validation
    share = optimism**2 * (days @ np.minimum(squares, _LARGEST_SQUARE * typical)) / (days @ target**2)
    return Basket(weights * np.sign(alike), float(share), optimism)


def narrow_baskets(returns: Floats, targets: Integers, most: int) -> tuple[Floats, Floats]:
    """Regress those columns of `returns` (days, m) on at most so many others, by forward selection.

    Return the weights (targets, m), and the shares of variance that they leave. Each leader after the first
    inflates a share by what the best of m strangers would have taken off it (Foster and George, 1994).
    """
    own, roots = np.arange(len(targets)), _calming(returns[:, targets])
    values = zero_for_nan(returns)
    left = unit_columns(values[:, targets] * roots)
    room = (roots**2).T @ values**2  # what the chosen leave of each candidate's sum of squares
    least, room[own, targets] = 1e-6 * room + _TINY, np.inf
    bases, picks, shares = list[Floats](), [], []
    for _ in range(most):
        picks.append((((left * roots).T @ values) ** 2 / np.maximum(room, least)).argmax(axis=1))
        column = unit_columns(values[:, picks[-1]] * roots) * (picks[-1] != targets)
        for basis in bases:
            column -= basis * np.vecdot(basis.T, column.T)
        bases.append(column := unit_columns(column) * (np.vecdot(column.T, column.T) > 1e-8))
        left -= column * np.vecdot(column.T, left.T)
        room -= ((column * roots).T @ values) ** 2
        shares.append(np.vecdot(left.T, left.T) + 1e-12)
    days = np.maximum(np.count_nonzero(roots, axis=0), most)
    inflated = shares * np.exp(2 * (np.log(values.shape[1]) + 1) * np.arange(most)[:, None] / days)

    used = (np.arange(most)[:, None] <= inflated.argmin(axis=0)) & (np.array(picks) != targets)
    columns = (values[:, picks] * roots[:, None] * used).T
    slopes = np.linalg.pinv(columns @ columns.mT, hermitian=True) @ (
        columns @ (values[:, targets] * roots).T[..., None]
    )
    weights = np.zeros(room.shape)
    np.add.at(weights, (own, picks), slopes[..., 0].T * used)
    return weights, inflated.min(axis=0)


def _calming(returns: Floats) -> Floats:
    """Scale each day down to one deviation, so that no storm and no wrong price decides; zero if unseen."""
    seen, sizes = ~np.isnan(returns), np.abs(zero_for_nan(returns))
    sd = np.sqrt((sizes**2).sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
    return seen / np.maximum(sizes / np.maximum(sd, _TINY), 1)


def _nonnegative(columns: Floats, target: Floats) -> tuple[Floats, float]:
    solution, length = nnls(columns, target, maxiter=30 * columns.shape[1])
    return solution, length**2


def _without_strangers(columns: Floats, target: Floats, solution: Floats, days: float) -> Floats:
    """Keep only the plain sum, or else the clear weights, unless the rest explain twice what chance would."""
    used, left = np.flatnonzero(solution), np.sum((target - columns @ solution) ** 2)
    noise = left / max(days - len(used), 1)
    doubts = noise * np.diag(np.linalg.pinv(columns[:, used].T @ columns[:, used], hermitian=True))
    for kept in np.array([len(solution) - 1]), used[solution[used] ** 2 > _CLEAR_WEIGHT**2 * doubts]:
        if len(kept):
            fewer = np.zeros(len(solution))
            fewer[kept], left_by_fewer = _nonnegative(columns[:, kept], target)
            if left_by_fewer - left < 2 * noise * (len(used) - len(kept)):
                return fewer
    return solution
