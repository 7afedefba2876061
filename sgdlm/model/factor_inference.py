"""What one day says about the factors, and the day's density with the factors integrated out.

Given the factors, the remainders are a day of the plain SGDLM. Each series' value and regressors, and so
its error, are linear in the factors' deviation d from their mean.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, plain
from sgdlm.model.closed_form import Determinant
from sgdlm.model.dlm import NormalGamma, observe
from sgdlm.model.factor_likelihood import (
    Regressions,
    error_variance,
    log_joint,
    naive_step,
    readings,
    reweighted_mode,
    squares_before,
)
from sgdlm.model.factors import FactorForecast
from sgdlm.model.missing import PartialDay
from sgdlm.model.quadrature import StudentMixture
from sgdlm.model.stacks import series_last

# If the series' mean weight is below the first, a second search starts from the factors' shock at the second.
_ORDINARY_WEIGHT, _WILD_FACTORS = 0.75, 0.01
# Many series make the posterior nearly normal, so that few points integrate it.
_POINTS_TIMES_SERIES, _FEWEST_POINTS, _MOST_POINTS = 2**15, 128, 4096
_SHARES = np.array([0.75, 0.125, 0.125])  # of the points, by `readings`


class FactorPosterior(NamedTuple):
    """Mean-field: independent of the day's shocks, which are at their posterior means."""

    deviation: Floats  # (K,) d
    root: Floats  # (K, K) triangular, of its covariance
    factor_weight: float  # the factors' gamma shock
    precision: float  # the shock g that remainders share
    squares: Floats  # (m,) the mean of e²/q

    @property
    def covariance(self) -> Floats:
        """Return V, the covariance of d."""
        return self.root @ self.root.T


@dataclass(frozen=True, eq=False)
class FactorDay:
    day: PartialDay  # of the remainders at d = 0
    factors: FactorForecast
    common_dof: float  # 0 if remainders share no shock

    @cached_property
    def _loadings(self) -> Floats:
        """(K, m) what d takes off each value, with gaps filled."""
        return self.day.fill(series_last(self.factors.matrix))

    @cached_property
    def _regressions(self) -> Regressions:
        (mean, scale, dof, variance), loadings = self.day.prior, self._loadings
        graph, (value, regressors, _) = self.day.graph, self.day.as_complete
        return Regressions(
            errors=value - np.vecdot(regressors, mean),
            response=graph.residual_rows(mean, loadings),
            regressors=series_last(regressors),
            loadings=graph.node_rows(loadings),
            parents=graph.node_by_slot,
            scale=series_last(scale),
            variance=plain(variance),
            dof=plain(dof),
            known=self.day.known.copy(),
            factor_scale=plain(self.factors.scale),
            factor_dof=float(self.factors.constants.factor_dof),
            common_dof=float(self.common_dof),
        )

    @cached_property
    def posterior(self) -> FactorPosterior:
        """Infer the factors. If most series jump, take the likelier of own outliers and one common move."""
        own, dof = self._mode(squares_before(self._regressions), 1.0), self.day.prior.dof
        weights = own.precision * (dof + 1) / (dof + own.precision * own.squares)
        if (weights - _ORDINARY_WEIGHT)[self.day.known].sum() >= 0:
            return own
        return max(own, self._mode(0 * own.squares, _WILD_FACTORS), key=self._log_mass)

    def _mode(self, squares: Floats, factor_weight: float) -> FactorPosterior:
        return FactorPosterior(*reweighted_mode(self._regressions, squares, factor_weight))

    def _log_mass(self, mode: FactorPosterior) -> float:
        point = np.append(mode.deviation, [np.log(mode.precision)] * bool(self.common_dof))
        no_gradient = np.zeros(self.day.graph.parents.shape)
        peak = log_joint(self._regressions, point[:, None].copy(), no_gradient, 0.0)[0]
        return peak + np.log(mode.root.diagonal()).sum()

    def with_robust_gaps(self) -> "FactorDay":
        """Refill gaps under heavy tails. Normal ones would blame a child's outlier on its missing parent."""
        robust, known, graph, dof = self, self.day.known, self.day.graph, self.day.prior.dof
        if known.all() or not graph.parent_values((~known).astype(float))[known].any():
            return self
        for _ in range(2):
            squares = robust.posterior.precision * robust.posterior.squares
            squares = np.maximum(squares_before(robust._regressions), squares)
            day = replace(self.day, noise=np.where(known, (dof + squares) / (dof + 1), 1))
            robust = replace(self, day=day)
        return robust

    @cached_property
    def error_variance(self) -> Floats:
        """(m,): what the factors' uncertainty adds to each squared error."""
        return error_variance(self._regressions, self.posterior.root)

    def with_uncertainty(self, prior: NormalGamma, noise: Floats) -> NormalGamma:
        """The prior, after the part of the expected log-likelihood that V adds to that at the factors' mean.

        That part is the likelihood of K more observations, one for each column of V's root. Estimated
        remainders lack what the factors took from them by chance. Without this, few series would seem to
        explain each other almost exactly.
        """
        graph, values = self.day.graph, self.posterior.root.T @ self._loadings
        regressors = graph.parent_rows(graph.node_rows(values), prior.mean.shape[1])
        return observe(prior, values, regressors, noise, prior.dof)

    def log_density(self, determinant_at: Callable[[Floats], Determinant]) -> float:
        """Return the known values' log density, given det(I−Γ) as a function of the coefficients (m, slots).

        The factors and the common shock are integrated out by importance sampling on fixed points.
        """
        graph, day, (deviation, _, *shocks_and_squares) = self.day.graph, self._regressions, self.posterior
        known, factors = int(day.known.sum()), len(deviation)
        count = 2 ** int(math.log2(max(_POINTS_TIMES_SERIES // known, 1)))
        count = max(min(count, _MOST_POINTS), _FEWEST_POINTS, 16 * factors)
        centres, scales = readings(day, deviation, *shocks_and_squares)
        size, dofs = factors + bool(self.common_dof), day.factor_dof + np.array([known // 4, 0, 0])
        mixture = StudentMixture(_SHARES, centres[:, :size].copy(), scales[:, :size, :size], dofs)
        points, log_proposal = mixture.points(count)

        # The log determinant is expanded about the naive mean at the best d.
        step = graph.coefficients(naive_step(day, deviation).T)
        determinant = determinant_at(graph.coefficients(self.day.prior.mean) + step)
        gradient = plain(determinant.sensitivity)
        log_ratios = log_joint(day, points, gradient, np.vdot(gradient, step)) - log_proposal
        log_ratios += self.factors.log_skew_ratio(points[:factors])
        integral = np.logaddexp.reduce(log_ratios) - np.log(len(log_ratios))
        return float(integral + determinant.log + self.day.log_gap_scale())
