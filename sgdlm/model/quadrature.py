"""Fixed, evenly spread points for importance sampling from a mixture of multivariate Student-t's."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count, islice
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaincinv, gammaln, ndtri

from sgdlm.model.arrays import Floats


class StudentProposal(NamedTuple):
    centre: Floats  # (k,)
    scale: Floats  # (k, k)
    dof: float

    def with_one_more(self, centre: float, scale: float) -> "StudentProposal":
        wider = np.zeros((len(self.centre) + 1,) * 2)
        wider[:-1, :-1], wider[-1, -1] = self.scale, scale
        return StudentProposal(np.append(self.centre, centre), wider, self.dof)

    def points(self, number: int) -> Floats:
        return self.centre + _standard_points(number, len(self.centre), self.dof) @ self._root().T

    def log_density(self, points: Floats) -> Floats:
        root, size, dof = self._root(), len(self.centre), self.dof
        white = solve_triangular(root, (points - self.centre).T, lower=True, check_finite=False)
        constant = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(np.pi * dof)
        distance = (white**2).sum(axis=0)
        return constant - np.log(root.diagonal()).sum() - (dof + size) / 2 * np.log1p(distance / dof)

    def _root(self) -> Floats:
        return np.linalg.cholesky(self.scale).astype(float)


def mixture_points(mixture: Sequence[tuple[StudentProposal, float]], number: int) -> tuple[Floats, Floats]:
    """`number` points, of which each proposal gives its share, and the mixture's log density at them."""
    points = np.concatenate([proposal.points(round(share * number)) for proposal, share in mixture])
    densities = [np.log(share) + proposal.log_density(points) for proposal, share in mixture]
    return points, np.logaddexp.reduce(densities)


@lru_cache(maxsize=64)
def _standard_points(number: int, size: int, dof: float) -> Floats:
    """Pairs of opposite points, from multiples of the roots of primes."""
    primes = (n for n in count(2) if all(n % divisor for divisor in range(2, isqrt(n) + 1)))
    half = number // 2
    uniforms = np.outer(np.arange(1, half + 1), np.sqrt(list(islice(primes, size + 1)))) % 1
    # Ranks put each coordinate at the middles of equal steps of probability.
    uniforms = (uniforms.argsort(axis=0).argsort(axis=0) + 0.5) / half
    normals = ndtri(uniforms[:, 1:])
    if half > 2 * size:  # With exact second moments, an error in the proposal's shape cancels.
        normals = solve_triangular(np.linalg.cholesky(normals.T @ normals / half), normals.T, lower=True).T
    points = normals / np.sqrt(gammaincinv(dof / 2, uniforms[:, :1]) / (dof / 2))
    return np.concatenate([points, -points])
