"""Days on which some series have no usable return.

The exact treatment needs a complete day, so this one holds Γ and Λ at the prior's mean. The missing values
are then jointly normal given the rest. Each child sees its missing parents at their conditional mean given
every equation but its own, and its noise grows by what that leaves unknown. A missing series learns nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Flags, Floats, plain
from sgdlm.model.dlm import NormalGamma, Observation
from sgdlm.model.graph import Graph

_POWER_STEPS = 8


@dataclass(frozen=True, eq=False)
class PartialDay:
    graph: Graph
    prior: NormalGamma
    predictors: Floats  # (m, predictors)
    returns: Floats  # (m,), whatever they are where not known
    known: Flags
    noise: Floats | float = 1.0  # multiplies the variances by which gaps are filled

    @cached_property
    def _gaps(self) -> np.ndarray:
        return np.flatnonzero(~self.known)

    @cached_property
    def _sd(self) -> Floats:
        return np.sqrt(self.prior.variance * self.noise)

    def _standardised_errors(self, values: Floats) -> Floats:
        level = np.vecdot(self.predictors, self.prior.mean[:, : self.predictors.shape[1]])
        return (self.graph.residuals(self.graph.coefficients(self.prior.mean), values) - level) / self._sd

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """QR of Λ^½(I−Γ)'s missing columns: R′R is the missing values' conditional precision."""
        graph = self.graph
        columns = graph.columns(graph.coefficients(self.prior.mean), self._gaps) / self._sd[:, None]
        basis, triangle = np.linalg.qr(columns)
        if not triangle.diagonal().all():
            raise NumericalError(
                "the missing series explain each other exactly, so they have no distribution"
            )
        return basis, triangle

    @cached_property
    def filled(self) -> Floats:
        """The returns, with conditional means in the gaps."""
        values = np.where(self.known, self.returns, 0.0)
        if len(self._gaps):
            basis, triangle = self._factors
            values[self._gaps] = -scipy.linalg.solve_triangular(
                triangle, self._standardised_errors(values) @ basis
            )
        return values

    def fill(self, changes: Floats) -> Floats:
        """How `filled` answers each row (k, m) of changes to the known returns."""
        if not len(self._gaps):
            return changes
        changes, (basis, triangle) = changes * self.known, self._factors
        errors = self.graph.residual_rows(self.prior.mean, changes) / self._sd
        changes[:, self._gaps] = -scipy.linalg.solve_triangular(triangle, (errors @ basis).T).T
        return changes

    def root(self) -> Floats:
        """Return a root (g, g) of the g missing values' covariance given the rest."""
        return plain(np.linalg.inv(self._factors[1]))

    def variance(self) -> Floats:
        """(m,) of the missing values given the rest; zero for the rest."""
        variance, inverse = np.zeros(len(self.known)), self.root()
        variance[self._gaps] = np.vecdot(inverse, inverse)
        return variance

    @cached_property
    def as_complete(self) -> Observation:
        """The filled day taken at face value."""
        regressors = np.concatenate([self.predictors, self.graph.parent_values(self.filled)], axis=1)
        return Observation(self.filled, regressors, np.where(self.known, 1.0, np.inf))

    def for_learning(self) -> Observation:
        value, regressors, noise = self.as_complete
        if len(self._gaps):
            basis, triangle = self._factors
            noise = noise / np.maximum(1 - np.vecdot(basis, basis), 1e-12)
            own_pull = np.where(self.known, noise, 0) * self._standardised_errors(value)
            shifts = scipy.linalg.solve_triangular(triangle, basis.T).T * own_pull[:, None]
            regressors = regressors.copy()
            regressors[:, self.predictors.shape[1] :] += self.graph.own_parent_values(shifts, self._gaps)
        return Observation(value, regressors, noise)

    def log_gap_factor(self) -> float:
        """The missing series' own equations' part of the log density, with their values integrated out."""
        if not len(self._gaps):
            return 0.0
        errors = self._standardised_errors(self.filled)[self._gaps]
        return self.log_gap_scale() - float(errors @ errors / 2)

    def log_gap_scale(self) -> float:
        """The part of that which does not depend on the returns."""
        if not len(self._gaps):
            return 0.0
        return -float(np.log(np.abs(self._sd[self._gaps] * self._factors[1].diagonal())).sum())


def one_factor(root: Floats) -> tuple[Floats, Floats]:
    """Approximate the covariance of this `root` (g, k) by own variances (g,) and loadings on one factor.

    The variances are kept exactly. The loadings fit the correlations between different series.
    """
    sd = np.linalg.norm(root, axis=1)
    root = root / sd[:, None]
    direction = np.ones(len(sd))
    for _ in range(_POWER_STEPS):
        direction = root @ (direction @ root)
        direction /= np.linalg.norm(direction)
    size = (np.sum((direction @ root) ** 2) - 1) / max(1 - np.sum(direction**4), 1e-9)
    loadings = np.clip(direction * np.sqrt(max(size, 0)), -0.999, 0.999)
    return sd**2 * (1 - loadings**2), sd * loadings
