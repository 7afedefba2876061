"""A forecast whose margins are Student-t, each with its own tails, and are joined by a t copula."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import chdtri, stdtr, stdtrit

from sgdlm.evaluation.baselines.garch import error_quantile, expected_variances
from sgdlm.evaluation.baselines.student import Student
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import Marginals
from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.dlm import student_log_density

_DRAWS = 1000
_PLACES = np.sinh(np.linspace(-4, 4, 161))  # at which the draws' change of tails is tabulated
_LEAST_TAIL = 1e-100  # a thin margin's tail can underflow, and its score would then be infinite


@dataclass(frozen=True, eq=False)
class Copula:
    parameters: Floats  # (5, m) of the GARCH margins
    variance: Floats  # (m,)
    scores: Student  # of the returns once they have the copula's tails; its scale is a correlation

    def summaries(self, horizon: int) -> Marginals:
        sd = np.sqrt(expected_variances(self.parameters, self.variance, horizon))
        shape = error_quantile(self._dof[:, None], np.array(PROBABILITIES))
        return Marginals(0 * sd, sd, sd[..., None] * shape)

    def pit(self, observed: Floats) -> Floats:
        return stdtr(self._dof, observed / self._spread)

    def average_pit(self, observed: Floats, among: Flags) -> float:
        """Estimate the average's PIT from fixed draws, stratified along the sum that nearly decides it."""
        factor, spread, dof = self.scores.factor(among), self._spread[among], self.scores.dof
        direction = spread @ factor
        direction /= np.linalg.norm(direction)
        along, others = _draws(len(spread), dof)
        draws = factor @ (others + np.outer(direction, along - direction @ others))
        totals = np.zeros(_DRAWS)
        for size, own, scores in zip(spread, self._dof[among], draws, strict=True):
            totals += size * np.interp(scores, _PLACES, _tail_table(dof, own))
        total = observed[among].sum()
        return 0.5 + np.sign(total) * np.count_nonzero(np.abs(totals) < abs(total)) / (2 * _DRAWS + 1)

    def log_density(self, observed: Floats, among: Flags) -> float:
        margins = student_log_density(observed, self._spread**2, self._dof)[among].sum()
        return margins + self.log_copula(observed, among, self.scores.dof)

    def log_copula(self, observed: Floats, among: Flags, dof: float) -> float:
        """Return the copula's part of the log density, were its degrees of freedom `dof`."""
        scores, ones = with_tails(observed / self._spread, self._dof, dof), np.ones(len(observed))
        joint = replace(self.scores, dof=dof).log_density(scores, among)  # The copy shares its factors.
        return joint - student_log_density(scores, ones, dof * ones)[among].sum()

    def min_variance_weights(self, among: Flags) -> Floats:
        """Use the copula's correlations in place of the returns', which have no closed form."""
        weights, inverse_sd = np.zeros(len(among)), self.variance[among] ** -0.5
        weights[among] = inverse_sd * self.scores.solve(inverse_sd, among)
        return weights / weights.sum()

    @property
    def _dof(self) -> Floats:
        return self.parameters[4]

    @cached_property
    def _spread(self) -> Floats:
        return np.sqrt(self.variance * (self._dof - 2) / self._dof)


def with_tails(values: Floats, dof: Floats | float, new_dof: float) -> Floats:
    """Map Student-t values to those of the same probability under `new_dof` degrees of freedom."""
    return -np.sign(values) * stdtrit(new_dof, np.maximum(stdtr(dof, -np.abs(values)), _LEAST_TAIL))


@lru_cache(8192)
def _tail_table(dof: float, new_dof: float) -> Floats:
    return with_tails(_PLACES, dof, new_dof)


@lru_cache(4)
def _draws(series: int, dof: float) -> tuple[Floats, Floats]:
    """Draw a spherical t: its first coordinate, positive by symmetry, and the others (series, draws)."""
    rng, strata = np.random.default_rng(0), (np.arange(_DRAWS) + 0.5) / _DRAWS
    along = stdtrit(dof, (1 + strata) / 2)
    sizes = np.sqrt((dof + along**2) / chdtri(dof + 1, rng.permutation(strata)))
    return along, sizes * rng.standard_normal((series, _DRAWS))
