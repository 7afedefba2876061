"""A multivariate Student-t forecast, and all that a store keeps of it, in closed form."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.special import gammaln, stdtr, stdtrit

from sgdlm.errors import NumericalError
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import Marginals
from sgdlm.model.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Student:
    mean: Floats  # (m,)
    scale: Floats  # (m, m)
    dof: float
    growth: float = 0.0  # of the scale with each further day ahead, as a share of the first day's
    _factors: dict[bytes, Floats] = field(default_factory=dict)

    def summaries(self, horizon: int) -> Marginals:
        spread = np.sqrt(np.outer(1 + self.growth * np.arange(horizon), self.scale.diagonal()))
        return Marginals(
            np.broadcast_to(self.mean, spread.shape),
            spread * np.sqrt(self.dof / (self.dof - 2)),
            self.mean[:, None] + spread[..., None] * stdtrit(self.dof, PROBABILITIES),
        )

    def pit(self, observed: Floats) -> Floats:
        return stdtr(self.dof, (observed - self.mean) / np.sqrt(self.scale.diagonal()))

    def average_pit(self, observed: Floats, among: Flags) -> float:
        return stdtr(self.dof, (observed - self.mean)[among].sum() / np.sqrt(among @ self.scale @ among))

    def log_density(self, observed: Floats, among: Flags) -> float:
        if not among.any():
            return 0.0
        factor, count, dof = self.factor(among), among.sum(), self.dof
        white = solve_triangular(factor, (observed - self.mean)[among], lower=True, check_finite=False)
        constant = gammaln((dof + count) / 2) - gammaln(dof / 2) - count / 2 * np.log(dof * np.pi)
        return constant - np.log(factor.diagonal()).sum() - (dof + count) / 2 * np.log1p(white @ white / dof)

    def min_variance_weights(self, among: Flags) -> Floats:
        weights = np.zeros(len(among))
        weights[among] = self.solve(np.ones(among.sum()), among)
        return weights / weights.sum()

    def solve(self, right: Floats, among: Flags) -> Floats:
        """Multiply `right` by the inverse of those series' scale matrix."""
        return cho_solve((self.factor(among), True), right, check_finite=False)

    def factor(self, among: Flags) -> Floats:
        """Return those series' Cholesky factor. It is cached, as a day mostly asks for the same ones."""
        if (key := among.tobytes()) not in self._factors:
            try:
                self._factors[key] = cholesky(block(self.scale, among), lower=True, check_finite=False)
            except np.linalg.LinAlgError:
                raise NumericalError(
                    "the baseline's covariance is singular. Remove series that are sums of others."
                ) from None
        return self._factors[key]


def block(matrix: Floats, among: Flags) -> Floats:
    return matrix if among.all() else matrix[among][:, among]
