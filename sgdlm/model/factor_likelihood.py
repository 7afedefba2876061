"""A day's likelihood as a function of the factors' deviation d from their mean, in compiled loops."""

from math import lgamma
from typing import NamedTuple

import numpy as np

from sgdlm.compiling import compiled, compiled_without_gil
from sgdlm.model.arrays import Flags, Floats

_MOST_ROUNDS, _TOLERANCE = 50, 1e-3
_LINEAR_RANGE = 2.0  # of a log determinant. Extrapolated to a wild point, its slope would swamp the density.
_ROUNDING = 2.0**-52
_RIDGE = 1e-12  # With fewer series than factors, it picks the least d that fits.
_LARGE_PRODUCT = 1e100


class Regressions(NamedTuple):
    """Each series' regression on its parents, which is linear in d, and the priors of d and of the shock.

    The series are the last axis.
    """

    errors: Floats  # (m,) e at d = 0
    response: Floats  # (K, m) what d takes off e
    regressors: Floats  # (p, m) F at d = 0
    loadings: Floats  # (K, nodes + 1) what d takes off each node's value, and lastly a zero
    parents: np.ndarray  # (slots, m) the nodes that are the last regressors
    scale: Floats  # (p, p, m) the prior's R
    variance: Floats  # (m,) its c
    dof: Floats  # (m,) of the errors
    known: Flags  # (m,) A missing series' own equation is normal, at its prior's mean.
    factor_scale: Floats  # (K, K)
    factor_dof: float
    common_dof: float  # 0 if remainders share no shock


@compiled
def squares_before(day: Regressions) -> Floats:
    """Return e²/q before the factors are inferred, with their scale as part of q."""
    squares, shared = spread_at(day, np.zeros(len(day.response))), np.dot(day.factor_scale, day.response)
    for k in range(len(shared)):
        for j in range(len(squares)):
            squares[j] += shared[k, j] * day.response[k, j]
    for j in range(len(squares)):
        squares[j] = day.errors[j] ** 2 / squares[j]
    return squares


@compiled
def spread_at(day: Regressions, deviation: Floats) -> Floats:
    """Return each error's squared scale q = c + F′RF at that d."""
    regressors, (states, series) = _regressors_at(day, deviation), day.regressors.shape
    doubt = np.zeros(series)
    for a in range(states):
        for b in range(a + 1):
            times = 1.0 if a == b else 2.0
            for j in range(series):
                doubt[j] += times * day.scale[a, b, j] * regressors[a, j] * regressors[b, j]
    for j in range(series):
        doubt[j] = day.variance[j] + (doubt[j] if day.known[j] else 0.0)
    return doubt


@compiled
def error_variance(day: Regressions, root: Floats) -> Floats:
    """Return what doubt about d adds to each squared error, from a root of d's covariance."""
    shares, variance = np.dot(root.T, day.response), np.zeros(len(day.errors))
    for k in range(len(shares)):
        for j in range(len(variance)):
            variance[j] += shares[k, j] ** 2
    return variance


@compiled
def naive_step(day: Regressions, deviation: Floats) -> Floats:
    """Return RFe/q (p, m), by which the day would move the states' mean at that d."""
    regressors, (states, series) = _regressors_at(day, deviation), day.regressors.shape
    step, spread, fitted = np.zeros((states, series)), day.variance.copy(), np.dot(deviation, day.response)
    for a in range(states):
        for b in range(states):
            for j in range(series):
                step[a, j] += day.scale[a, b, j] * regressors[b, j]
        for j in range(series):
            spread[j] += regressors[a, j] * step[a, j]
    for a in range(states):
        for j in range(series):
            step[a, j] *= (day.errors[j] - fitted[j]) / spread[j] if day.known[j] else 0.0
    return step


@compiled
def _regressors_at(day: Regressions, deviation: Floats) -> Floats:
    """Return F (p, m) at that d."""
    regressors, common = day.regressors.copy(), np.dot(deviation, day.loadings)
    for slot, parents in enumerate(day.parents):
        values = regressors[slot - len(day.parents)]
        for j in range(len(parents)):
            values[j] -= common[parents[j]]
    return regressors


@compiled
def reweighted_mode(
    day: Regressions, squares: Floats, factor_weight: float
) -> tuple[Floats, Floats, float, float, Floats]:
    """Find the mode that reweighted least squares reaches from these e²/q and this shock of the factors.

    Return d, a root of its covariance V, the factors' shock, the common shock and the mean of e²/q.
    """
    (factors, series), inverse = day.response.shape, _inverse(day.factor_scale)
    deviation, precision, squares = np.zeros(factors), 1.0, squares.copy()
    spread, own = spread_at(day, deviation), np.empty(series)
    for turn in range(_MOST_ROUNDS):
        count = total = day.common_dof
        for j in range(series):
            own[j] = (day.dof[j] + 1) / (day.dof[j] + precision * squares[j])
            if day.known[j]:
                count, total = count + 1, total + own[j] * squares[j]
        if day.common_dof and turn:
            precision = count / total
        for j in range(series):
            own[j] = (own[j] * precision if day.known[j] else 1.0) / spread[j]
        information, pull = _normal_equations(day, own)
        information = _plus(information, factor_weight, inverse)
        root = _inverse_root(information)
        before, deviation = deviation, np.dot(root, np.dot(pull, root))
        if turn < 3:
            spread = spread_at(day, deviation)

        fitted, unknown = np.dot(deviation, day.response), error_variance(day, root)
        for j in range(series):
            squares[j] = ((day.errors[j] - fitted[j]) ** 2 + unknown[j]) / spread[j]

        covariance, distance, step = np.dot(root, root.T), 0.0, 0.0
        for a in range(factors):
            for b in range(factors):
                distance += inverse[a, b] * (deviation[a] * deviation[b] + covariance[a, b])
                step += information[a, b] * (deviation[a] - before[a]) * (deviation[b] - before[b])
        factor_weight = (day.factor_dof + factors) / (day.factor_dof + distance)
        if turn > 3 and step < _TOLERANCE**2:
            break
    return deviation, root, factor_weight, precision, squares


@compiled
def readings(
    day: Regressions, deviation: Floats, factor_weight: float, precision: float, squares: Floats
) -> tuple[Floats, Floats]:
    """Return the centres (3, K + 1) and scales of (d, log g) under three readings of the day.

    They are the posterior, whose mode is given; that all moves are the series' own; and that all are the
    factors'. With few series, a large move can be either of the last two.
    """
    (factors, series), inverse = day.response.shape, _inverse(day.factor_scale)
    weights, curvature, of_shock = spread_at(day, deviation), np.empty(series), day.common_dof * precision
    for j in range(series):
        weights[j] = curvature[j] = 1 / weights[j]
        if day.known[j]:
            dof = day.dof[j]
            share = precision * squares[j] / (dof + precision * squares[j])
            curvature[j] *= precision * (dof + 1) / dof * (1 - share) * max(1 - 2 * share, 0.0)
            of_shock += (dof + 1) * share * (1 - share)
    near = _inverse(_plus(_normal_equations(day, curvature)[0], factor_weight, inverse))
    information, pull = _normal_equations(day, weights)
    plain = _inverse(_plus(information, 1.0, inverse))
    ridge = _RIDGE * np.trace(information) + 1 / _LARGE_PRODUCT
    common = np.dot(pull, _inverse(_plus(information, ridge, np.eye(factors))))

    centres, scales = np.zeros((3, factors + 1)), np.zeros((3, factors + 1, factors + 1))
    for a in range(factors):
        centres[0, a], centres[2, a] = deviation[a], common[a]
        for b in range(factors):
            scales[0, a, b] = near[a, b]
            scales[1, a, b] = day.factor_scale[a, b]
            scales[2, a, b] = 4 * plain[a, b]
    centres[0, -1], scales[0, -1, -1] = np.log(precision), 2 / of_shock
    for reading in (1, 2):
        centres[reading, -1], scales[reading, -1, -1] = -0.2, 4 / day.common_dof
    return centres, scales


@compiled
def _normal_equations(day: Regressions, weights: Floats) -> tuple[Floats, Floats]:
    """Return X′WX and X′We of the errors' regression on their response to d, with these weights (m,)."""
    weighted = np.empty(day.response.shape)
    for k in range(len(weighted)):
        for j in range(len(weights)):
            weighted[k, j] = weights[j] * day.response[k, j]
    return np.dot(weighted, day.response.T), np.dot(weighted, day.errors)


@compiled
def _plus(matrix: Floats, times: float, other: Floats) -> Floats:
    total = np.empty(matrix.shape)
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            total[a, b] = matrix[a, b] + times * other[a, b]
    return total


@compiled
def _inverse(matrix: Floats) -> Floats:
    root = _inverse_root(matrix)
    return np.dot(root, root.T)


@compiled
def _inverse_root(matrix: Floats) -> Floats:
    """Return the upper triangular S with SS′ = matrix⁻¹, by Cholesky's method."""
    size = len(matrix)
    lower, root = np.zeros((size, size)), np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            rest = matrix[a, b]
            for k in range(b):
                rest -= lower[a, k] * lower[b, k]
            # On a wild day one series may outweigh the rest so far that rounding is all that is left.
            lower[a, b] = rest / lower[b, b] if b < a else np.sqrt(max(rest, _ROUNDING * matrix[a, a]))
        for b in range(a + 1):
            rest = 1.0 if a == b else 0.0
            for k in range(b, a):
                rest -= lower[a, k] * root[b, k]
            root[b, a] = rest / lower[a, a]
    return root


@compiled_without_gil
def log_joint(day: Regressions, points: Floats, gradient: Floats, offset: float) -> Floats:
    """Return the log density of the day and of each point: a d and perhaps a log g, (K or K + 1, n).

    Of the log determinant it has only the change: `offset`, less the `gradient` (m, slots) times the
    naive mean's step from the prior's.
    """
    (states, series), number = day.regressors.shape, points.shape[1]
    total, shocks = _log_prior(day, points)
    deviations, own = points[: len(day.response)], states - len(day.parents)
    common, fitted = np.dot(day.loadings.T, deviations), np.dot(day.response.T, deviations)
    spread, pull, change = np.empty(number), np.empty(number), np.full(number, offset)
    regressors, gain = np.empty((states, number)), np.empty((states, number))  # one series' F and RF
    scale = np.empty((states, states))
    # Logarithms are slow, so each is of a product over series with the same degrees of freedom.
    spreads, tails, dof, count = np.ones(number), np.ones(number), 1.0, 0
    for j in range(series):
        error, variance = day.errors[j], day.variance[j]
        if not day.known[j]:
            for n in range(number):
                total[n] -= (error - fitted[j, n]) ** 2 / variance / 2
            continue
        # F′RF is not expanded in d, which would cancel on a wild day.
        for a in range(states):
            value, node = day.regressors[a, j], np.int64(day.parents[a - own, j]) if a >= own else -1
            for n in range(number):
                regressors[a, n] = value - common[node, n]
            for b in range(a + 1):
                scale[a, b] = scale[b, a] = day.scale[a, b, j]
        np.dot(scale, regressors, gain)
        for n in range(number):
            spread[n], pull[n] = variance, 0.0
        for a in range(states):
            slope = gradient[j, a - own] if a >= own else 0.0
            for n in range(number):
                spread[n] += regressors[a, n] * gain[a, n]
                pull[n] += slope * gain[a, n]
        extreme = 0
        for n in range(number):
            extreme += (spreads[n] > _LARGE_PRODUCT) | (spreads[n] < 1 / _LARGE_PRODUCT)
            extreme += tails[n] > _LARGE_PRODUCT
        if extreme or day.dof[j] != dof:
            _add_student_logs(total, spreads, tails, dof, count)
            dof, count = day.dof[j], 0
        count += 1
        for n in range(number):
            standard = (error - fitted[j, n]) / spread[n]
            change[n] -= pull[n] * standard
            spreads[n] *= spread[n] / shocks[n]
            tails[n] *= 1 + (error - fitted[j, n]) * standard * shocks[n] * (1 / dof)
    _add_student_logs(total, spreads, tails, dof, count)
    for n in range(number):
        total[n] += min(max(change[n], -_LINEAR_RANGE), _LINEAR_RANGE)
    return total


@compiled
def _add_student_logs(total: Floats, spreads: Floats, tails: Floats, dof: float, count: int) -> None:
    """Add `count` log densities, from their products of q/g and of 1 + ge²/(dof·q). Those start afresh."""
    peak = lgamma((dof + 1) / 2) - lgamma(dof / 2) - np.log(np.pi * dof) / 2
    for n in range(len(total)):
        total[n] += count * peak - (np.log(spreads[n]) + (dof + 1) * np.log(tails[n])) / 2
        spreads[n] = tails[n] = 1.0


@compiled
def _log_prior(day: Regressions, points: Floats) -> tuple[Floats, Floats]:
    """Return the points' log density, Student-t in d and gamma in g; and their g."""
    factors, dof, half = len(day.response), day.factor_dof, day.common_dof / 2
    root = _inverse_root(day.factor_scale)
    constant = lgamma((dof + factors) / 2) - lgamma(dof / 2) - factors / 2 * np.log(np.pi * dof)
    white = np.dot(root.T, points[:factors])
    density, shocks = np.zeros(points.shape[1]), np.ones(points.shape[1])
    for k in range(factors):
        constant += np.log(root[k, k])
        for n in range(len(density)):
            density[n] += white[k, n] ** 2
    for n in range(len(density)):
        density[n] = constant - (dof + factors) / 2 * np.log1p(density[n] / dof)
        if half:
            shocks[n] = np.exp(points[factors, n])
            density[n] += half * (np.log(half) + points[factors, n] - shocks[n]) - lgamma(half)
    return density, shocks
