"""Fixed, evenly spread points for importance sampling from a mixture of multivariate Student-t's."""

from functools import lru_cache
from itertools import count, islice
from math import isqrt, lgamma
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaincinv, ndtri

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Floats


class StudentMixture(NamedTuple):
    """Of c parts, in k dimensions."""

    shares: Floats  # (c,)
    centres: Floats  # (c, k)
    scales: Floats  # (c, k, k)
    dofs: Floats  # (c,)

    def points(self, number: int) -> tuple[Floats, Floats]:
        """Return `number` points (k, n), of which each part gives its share, and the log density at them."""
        roots, size = np.linalg.cholesky(self.scales), self.centres.shape[1]
        parts = zip(self.shares.tolist(), self.dofs.tolist(), strict=True)
        standard = tuple(_standard_points(round(share * number), size, dof) for share, dof in parts)
        points = _placed(standard, self.centres, roots)
        return points, _log_density(self.shares, self.centres, roots, self.dofs, points)


@compiled
def _placed(standard: tuple[Floats, ...], centres: Floats, roots: Floats) -> Floats:
    """Give each part's `standard` points its centre and scale, and set them side by side."""
    number = 0
    for each in standard:
        number += each.shape[1]
    points, start = np.empty((centres.shape[1], number)), 0
    for part in range(len(standard)):
        moves = np.dot(roots[part], standard[part])
        for a in range(len(moves)):
            for n in range(moves.shape[1]):
                points[a, start + n] = centres[part, a] + moves[a, n]
        start += moves.shape[1]
    return points


@compiled
def _log_density(shares: Floats, centres: Floats, roots: Floats, dofs: Floats, points: Floats) -> Floats:
    size, number = points.shape
    total, white = np.full(number, -np.inf), np.empty(points.shape)
    for part, dof in enumerate(dofs):
        constant = lgamma((dof + size) / 2) - lgamma(dof / 2) - size / 2 * np.log(np.pi * dof)
        distance, root = np.zeros(number), roots[part]
        for a in range(size):
            constant -= np.log(root[a, a])
            for n in range(number):
                white[a, n] = points[a, n] - centres[part, a]
            for b in range(a):
                for n in range(number):
                    white[a, n] -= root[a, b] * white[b, n]
            for n in range(number):
                white[a, n] /= root[a, a]
                distance[n] += white[a, n] ** 2
        for n in range(number):
            own = np.log(shares[part]) + constant - (dof + size) / 2 * np.log1p(distance[n] / dof)
            total[n] = np.logaddexp(total[n], own)
    return total


@lru_cache(maxsize=64)
def _standard_points(number: int, size: int, dof: float) -> Floats:
    """(size, number): pairs of opposite points, from multiples of the roots of primes."""
    primes = (n for n in count(2) if all(n % divisor for divisor in range(2, isqrt(n) + 1)))
    half = number // 2
    uniforms = np.outer(np.arange(1, half + 1), np.sqrt(list(islice(primes, size + 1)))) % 1
    # Ranks put each coordinate at the middles of equal steps of probability.
    uniforms = (uniforms.argsort(axis=0).argsort(axis=0) + 0.5) / half
    normals = ndtri(uniforms[:, 1:])
    if half > 2 * size:  # With exact second moments, an error in the proposal's shape cancels.
        normals = solve_triangular(np.linalg.cholesky(normals.T @ normals / half), normals.T, lower=True).T
    points = normals / np.sqrt(gammaincinv(dof / 2, uniforms[:, :1]) / (dof / 2))
    return np.concatenate([points, -points]).T.copy()
