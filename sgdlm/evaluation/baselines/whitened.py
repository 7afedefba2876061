"""A forecast with a given covariance and the tails of the default SGDLM.

Returns are D √R ε / √g: D holds the deviations, √R is the correlations' symmetric root, the ε are independent
Student-t, and g is one gamma shock. Unlike a Cholesky factor, that root does not depend on the series' order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal

from sgdlm.evaluation.baselines.shock_sums import OWN_DOF, UNIT_SPREAD, ShockSums
from sgdlm.evaluation.baselines.student import Student, block
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import Marginals
from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.shocks import Shocks

_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Whitened:
    moments: Student  # of mean zero; only its covariance is used

    def summaries(self, horizon: int) -> Marginals:
        quantiles = self._sd[:, None] * self._margins.quantiles(np.array(PROBABILITIES))
        return Marginals(
            np.zeros((horizon, len(quantiles))),
            np.tile(self._sd, (horizon, 1)),
            np.tile(quantiles, (horizon, 1, 1)),
        )

    def pit(self, observed: Floats) -> Floats:
        return self._margins.cdf(observed / self._sd)

    def average_pit(self, observed: Floats, among: Flags) -> float:
        weights = (self._sd * among) @ self._root
        total = observed[among].sum(keepdims=True) / np.linalg.norm(weights)
        return ShockSums.of(weights[None]).cdf(total)[0]

    def log_density(self, observed: Floats, among: Flags) -> float:
        """Whiten the series `among` by their own block's root, as a subset has no closed-form margin."""
        if not among.any():
            return 0.0
        scale, sd = block(self.moments.scale, among), self._sd[among]
        spread = np.sqrt(scale.diagonal())
        log_jacobian = np.log(self.moments.factor(among).diagonal() * sd / spread).sum()
        white = _inverse_root_times(lambda v: scale @ (v / spread) / spread, observed[among] / sd)
        ones = np.ones(len(white))
        shocks = Shocks(OWN_DOF, common=True).infer(white, UNIT_SPREAD * ones, OWN_DOF * ones)
        return shocks.log_density - log_jacobian

    def min_variance_weights(self, among: Flags) -> Floats:
        return self.moments.min_variance_weights(among)

    @cached_property
    def _sd(self) -> Floats:
        return np.sqrt(self.moments.scale.diagonal() * self.moments.dof / (self.moments.dof - 2))

    @cached_property
    def _root(self) -> Floats:
        spread = np.sqrt(self.moments.scale.diagonal())
        values, vectors = eigh(self.moments.scale / np.outer(spread, spread), driver="evd")
        half = vectors * values.clip(0) ** 0.25
        return half @ half.T

    @cached_property
    def _margins(self) -> ShockSums:
        return ShockSums.of(self._root)


def _inverse_root_times(times: Callable[[Floats], Floats], vector: Floats) -> Floats:
    """Compute R^(−1/2) `vector` by Lanczos's method, from a few dozen products with R."""
    if not (length := np.linalg.norm(vector)):
        return vector
    basis, answer = (vector / length)[None], np.empty(0)
    diagonal: list[float] = []
    beside: list[float] = []
    while True:
        onward = times(basis[-1])
        diagonal.append(basis[-1] @ onward)
        # Twice, or rounding lets the market's large eigenvalue back in.
        for _ in range(2):
            onward -= basis.T @ (basis @ onward)
        values, vectors = eigh_tridiagonal(diagonal, beside)
        before, answer = np.append(answer, 0), vectors @ (vectors[0] / np.sqrt(values))
        beside.append(float(np.linalg.norm(onward)))
        settled = np.linalg.norm(answer - before) < _TOLERANCE * np.linalg.norm(answer)
        if settled or beside[-1] < _TOLERANCE or len(basis) == len(vector):
            return length * answer @ basis
        basis = np.vstack([basis, onward / beside[-1]])
