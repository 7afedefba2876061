"""What one day says about the factors, and the day's density with the factors integrated out.

Given the factors, the remainders are a day of the plain SGDLM. Each series' value and regressors, and so
its error, are linear in the factors' deviation d from their mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats
from sgdlm.model.closed_form import Determinant
from sgdlm.model.dlm import NormalGamma, Observation, apply, by_state, predict, student_log_density
from sgdlm.model.factors import FactorForecast
from sgdlm.model.missing import PartialDay
from sgdlm.model.quadrature import StudentProposal, mixture_points
from sgdlm.model.shocks import log_shock_density

_MOST_ROUNDS, _TOLERANCE = 50, 1e-3
# If the series' mean weight is below the first, a second search starts from the factors' shock at the second.
_ORDINARY_WEIGHT, _WILD_FACTORS = 0.75, 0.01
# Many series make the posterior nearly normal, so that few points integrate it.
_POINTS_TIMES_SERIES, _FEWEST_POINTS, _MOST_POINTS = 2**15, 128, 4096
_BATCH_VALUES = 2**14  # of regressors at once, so that they stay in the cache
_LINEAR_RANGE = 2.0  # of a log determinant. Extrapolated to a wild point, its slope would swamp the density.


class FactorPosterior(NamedTuple):
    """Mean-field: independent of the day's shocks, which are at their posterior means."""

    deviation: Floats  # (K,) d
    covariance: Floats  # (K, K) V
    factor_weight: float  # the factors' gamma shock
    precision: float  # the shock g that remainders share
    squares: Floats  # (m,) the mean of e²/q


@dataclass(frozen=True, eq=False)
class FactorDay:
    day: PartialDay  # of the remainders at d = 0
    factors: FactorForecast
    common_dof: float  # 0 if remainders share no shock

    @cached_property
    def _base(self) -> Observation:
        return self.day.as_complete()

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """What d takes off each value (m, K) and each regressor (m, p, K), with gaps filled."""
        values = self.day.fill(self.factors.matrix)
        return values, by_state(self.day.graph.parent_columns(values), self.day.prior.mean.shape[1])

    @cached_property
    def _errors(self) -> tuple[Floats, Floats]:
        """The errors (m,) at d = 0, and what d takes off them (m, K)."""
        (values, regressors), mean = self._slopes, self.day.prior.mean
        at_zero = self._base.value - np.vecdot(self._base.regressors, mean)
        return at_zero, values - np.einsum("ja,jak->jk", mean, regressors)

    def at(self, deviation: Floats) -> Observation:
        values, regressors = self._slopes
        value, base, noise = self._base
        return Observation(value - values @ deviation, base - regressors @ deviation, noise)

    def _spread(self, deviation: Floats) -> Floats:
        """q. A missing series' own equation is normal, at its prior's mean."""
        return np.where(
            self.day.known, predict(self.day.prior, self.at(deviation))[1], self.day.prior.variance
        )

    @cached_property
    def _first_spread(self) -> Floats:
        return self._spread(np.zeros(len(self.factors.variance)))

    @cached_property
    def _first_squares(self) -> Floats:
        """e²/q before the factors are inferred, with their scale as part of q."""
        (at_zero, response), scale = self._errors, self.factors.scale
        return at_zero**2 / (self._first_spread + np.vecdot(response @ scale, response))

    @cached_property
    def posterior(self) -> FactorPosterior:
        """A day on which most series jump has two readings: their own outliers, or one common move."""
        own, dof = self._reweighted(self._first_squares, 1.0), self.day.prior.dof
        weights = own.precision * (dof + 1) / (dof + own.precision * own.squares)
        if (weights - _ORDINARY_WEIGHT)[self.day.known].sum() >= 0:
            return own
        return max(own, self._reweighted(0 * own.squares, _WILD_FACTORS), key=self._log_mass)

    def _log_mass(self, mode: FactorPosterior) -> float:
        point = np.append(mode.deviation, [np.log(mode.precision)] * bool(self.common_dof))
        peak = self._log_joint(point[None], np.zeros_like(self.day.prior.mean))[0]
        return peak + np.linalg.slogdet(mode.covariance)[1] / 2

    def with_robust_gaps(self) -> "FactorDay":
        """Gaps are filled under normal errors, which would blame a child's outlier on its missing parent."""
        robust, known, graph, dof = self, self.day.known, self.day.graph, self.day.prior.dof
        if not graph.parent_values((~known).astype(float))[known].any():
            return self
        for _ in range(2):
            squares = np.maximum(robust._first_squares, robust.posterior.precision * robust.posterior.squares)
            day = replace(self.day, noise=np.where(known, (dof + squares) / (dof + 1), 1))
            robust = replace(self, day=day)
        return robust

    def _reweighted(self, squares: Floats, factor_weight: float) -> FactorPosterior:
        """The mode that reweighted least squares reaches from these e²/q and this shock of the factors."""
        (at_zero, response), scale, known = self._errors, self.factors.scale, self.day.known
        dof, factor_dof, inverse = self.day.prior.dof, self.factors.constants.factor_dof, np.linalg.inv(scale)
        deviation, precision, spread = np.zeros(len(scale)), 1.0, self._first_spread
        for turn in range(_MOST_ROUNDS):
            own = (dof + 1) / (dof + precision * squares)
            if self.common_dof and turn:
                precision = (self.common_dof + known.sum()) / (self.common_dof + (own * squares)[known].sum())
            weighted = response * (np.where(known, own * precision, 1) / spread)[:, None]
            information = factor_weight * inverse + weighted.T @ response
            covariance = np.linalg.inv(information)
            before, deviation = deviation, covariance @ (at_zero @ weighted)
            if turn < 3:
                spread = self._spread(deviation)
            squares = (
                (at_zero - response @ deviation) ** 2 + np.vecdot(response @ covariance, response)
            ) / spread
            distance = deviation @ inverse @ deviation + (inverse * covariance).sum()
            factor_weight = (factor_dof + len(scale)) / (factor_dof + distance)
            if turn > 3 and (deviation - before) @ information @ (deviation - before) < _TOLERANCE**2:
                break
        return FactorPosterior(deviation, covariance.astype(float), factor_weight, precision, squares)

    @cached_property
    def error_variance(self) -> Floats:
        """(m,): what the factors' uncertainty adds to each squared error."""
        response = self._errors[1]
        return np.vecdot(response @ self.posterior.covariance, response)

    def with_uncertainty(self, prior: NormalGamma, noise: Floats) -> NormalGamma:
        """The prior, after the part of the expected log-likelihood that V adds to that at the factors' mean.

        Estimated remainders lack what the factors took from them by chance. Without this, few series
        would seem to explain each other almost exactly.
        """
        regressors, response = self._slopes[1], self._errors[1]
        weights = 1 / (noise * prior.variance)
        spread = regressors @ self.posterior.covariance * weights[:, None, None]
        pull, used = np.einsum("jak,jk->ja", spread, response), prior.diagonal > 0
        gram = np.eye(used.shape[1]) + prior.scale @ (spread @ regressors.mT)
        scale = np.linalg.solve(gram, prior.scale) * (used[:, :, None] & used[:, None, :])
        shift = apply(scale, pull)
        surprise = 1 + (weights * self.error_variance - np.vecdot(shift, pull)) / prior.dof
        scale = (scale + scale.mT) * (surprise / 2)[:, None, None]
        return NormalGamma(prior.mean + shift, scale, prior.dof, prior.variance * surprise)

    def log_density(self, centre: Floats, determinant: Determinant) -> float:
        """Of the known values. `determinant` is at `centre`, the naive mean given the posterior's d.

        The factors and the common shock are integrated out by importance sampling on fixed points.
        """
        known, prior = self.day.known, self.day.prior
        count = np.clip(
            2 ** int(np.log2(max(_POINTS_TIMES_SERIES // known.sum(), 1))), _FEWEST_POINTS, _MOST_POINTS
        )
        points, log_proposal = mixture_points(
            self._proposals(), max(int(count), 16 * len(self.factors.variance))
        )
        gradient = by_state(determinant.sensitivity, prior.mean.shape[1])
        offset = (gradient * (centre - prior.mean)).sum()
        log_joint = self._log_joint(points, gradient, offset)
        peaks = student_log_density(np.zeros(known.sum()), np.ones(known.sum()), prior.dof[known]).sum()
        integral = np.logaddexp.reduce(log_joint - log_proposal) - np.log(len(points))
        return float(integral + peaks + determinant.log + self.day.log_gap_scale())

    def _log_joint(self, points: Floats, gradient: Floats, offset: float = 0.0) -> Floats:
        """At each (d, log g), but for constants.

        The log determinant changes by `offset`, less `gradient` times the naive mean's step from the prior's.
        """
        (at_zero, response), known, prior = self._errors, self.day.known, self.day.prior
        deviations = points[:, : response.shape[1]].T
        errors = at_zero[:, None] - response @ deviations
        total = self._prior.log_density(deviations.T)
        total -= (errors[~known] ** 2 / prior.variance[~known, None]).sum(axis=0) / 2

        errors, dof = errors[known], prior.dof[known, None]
        doubt, pull = self._gain_products(deviations, gradient)
        spread = prior.variance[known, None] + doubt
        change = offset - (pull * errors / spread).sum(axis=0)
        total += np.clip(change, -_LINEAR_RANGE, _LINEAR_RANGE)
        if self.common_dof:
            total += log_shock_density(points[:, -1], self.common_dof)
            spread = spread * np.exp(-points[:, -1])
        return total - (np.log(spread) + (dof + 1) * np.log1p(errors**2 / (dof * spread))).sum(axis=0) / 2

    def _gain_products(self, deviations: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """F′RF and gradient′RF (known series, points), for the regressors F at each of the `deviations`."""
        known, scale = self.day.known, self.day.prior.scale[self.day.known]
        # F is linear in (1, d). Its square is not expanded in d, which would cancel on a wild day.
        linear = np.dstack([self._base.regressors, -self._slopes[1]])[known]
        points = np.vstack([np.ones(deviations.shape[1]), deviations])
        pull = np.einsum("ja,jak->jk", apply(scale, gradient[known]), linear) @ points
        doubt, batch = np.empty_like(pull), max(_BATCH_VALUES // (linear.shape[1] * points.shape[1]), 1)
        for start in range(0, len(linear), batch):
            rows = slice(start, start + batch)
            regressors = linear[rows] @ points
            doubt[rows] = np.einsum("jan,jan->jn", regressors, scale[rows] @ regressors)
        return doubt, pull

    @cached_property
    def _prior(self) -> StudentProposal:
        scale = self.factors.scale
        return StudentProposal(np.zeros(len(scale)), scale, self.factors.constants.factor_dof)

    def _proposals(self) -> list[tuple[StudentProposal, float]]:
        """Mostly the posterior's normal shape. With few series a large move has two more readings:
        that it is all the series' own, or all the factors'."""
        deviation, _, factor_weight, precision, squares = self.posterior
        (at_zero, response), known, dof = self._errors, self.day.known, self.day.prior.dof
        spread, inverse = self._spread(deviation), np.linalg.inv(self._prior.scale)
        share = precision * squares / (dof + precision * squares)
        curvature = np.where(
            known, precision * (dof + 1) / dof * (1 - share) * np.maximum(1 - 2 * share, 0), 1
        )
        near = np.linalg.inv(factor_weight * inverse + response.T * (curvature / spread) @ response)
        plain = np.linalg.inv(inverse + response.T / spread @ response)
        sd = np.sqrt(spread)
        common = np.linalg.lstsq(response / sd[:, None], at_zero / sd, rcond=1e-6)[0].astype(float)
        tails = self._prior.dof
        proposals = [
            StudentProposal(deviation, near.astype(float), tails + known.sum() // 4),
            self._prior,
            StudentProposal(common, 4 * plain, tails),
        ]
        if self.common_dof:
            information = (self.common_dof * precision + ((dof + 1) * share * (1 - share))[known].sum()) / 2
            shocks = [(np.log(precision), 1 / information), *[(-0.2, 4 / self.common_dof)] * 2]
            proposals = [each.with_one_more(*shock) for each, shock in zip(proposals, shocks, strict=True)]
        return list(zip(proposals, (0.75, 0.125, 0.125), strict=True))
