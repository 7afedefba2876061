"""A mixture of Student's t laws, fitted to a weighted sample, from which whole points are proposed."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from sgdlm.model.arrays import Floats

_LEAST_SHARE = 0.03  # A mode that has gone unseen for a round may yet matter.


def effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights or 1))


class Mixture(NamedTuple):
    shares: Floats  # (component,)
    means: Floats  # (component, coordinate)
    roots: Floats  # (component, coordinate, coordinate), Cholesky factors

    @property
    def _dof(self) -> int:
        return 4 + self.means.shape[1]  # In many dimensions, heavy tails would waste most draws.

    def draw(self, rng: Generator, count: int) -> Floats:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.means.shape[1]))
        noise *= np.sqrt(self._dof / rng.chisquare(self._dof, (count, 1)))
        return self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], noise)

    def log_density(self, points: Floats) -> Floats:
        """Return the log density, less a constant that all mixtures of this dimension share."""
        return logsumexp(self._log_joint(points), axis=0)

    def _log_joint(self, points: Floats) -> Floats:
        standard = np.linalg.solve(self.roots, (points - self.means[:, None]).swapaxes(1, 2))
        tails = np.log1p(np.square(standard).sum(axis=1) / self._dof) * (self._dof + points.shape[1]) / 2
        return (np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(axis=1))[:, None] - tails

    def guarded(self, share: float) -> "Mixture":
        """Mix in a `share` of a wider copy, to reach thin tails of the posterior that the fit overlooks."""
        widening = min(3, 1 + 6 / (self.means.shape[1] or 1))
        return Mixture(
            np.r_[(1 - share) * self.shares, share * self.shares],
            np.vstack([self.means, self.means]),
            np.concatenate([self.roots, widening * self.roots]),
        )

    def grown(self, point: Floats) -> "Mixture":
        """Add a component at `point`, shaped like the nearest."""
        nearest = self._log_joint(point[None]).argmax()
        return Mixture(
            np.append(0.8 * self.shares, 0.2),
            np.vstack([self.means, point]),
            np.concatenate([self.roots, self.roots[[nearest]]]),
        )

    def refitted(self, points: Floats, weights: Floats) -> "Mixture":
        """Take one step of EM. A component with few points keeps most of its shape."""
        owned = softmax(self._log_joint(points), axis=0) * weights
        means, roots = self.means.copy(), self.roots.copy()
        size = effective_size(weights)
        for component, own in enumerate(owned):
            if (count := min(effective_size(own), size * own.sum() / weights.sum())) < 1:
                continue
            own = own / own.sum()
            means[component] = own @ points
            # In the old shape's units, so that coordinates of any scale keep their digits.
            standard = np.linalg.solve(roots[component], (points - means[component]).T)
            trust = count / (count + len(standard) + 2)
            spread = trust * (standard * own) @ standard.T + (1 - trust) * np.eye(len(standard))
            roots[component] = roots[component] @ np.linalg.cholesky(spread)
        shares = np.maximum(owned.sum(axis=1) / weights.sum(), _LEAST_SHARE)
        return Mixture(shares / shares.sum(), means, roots)
