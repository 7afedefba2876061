"""Step B when there are latent factors: they are inferred, and steps C to F then see what is left."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sgdlm.engines.cpu.gradient import determinant
from sgdlm.filter.predictive import Errors, Outcome, Predictive
from sgdlm.filter.recoupling import NaivePosterior
from sgdlm.model.arrays import Flags, Floats, Integers, zero_for_nan
from sgdlm.model.dlm import NormalGamma, predict, student_log_density
from sgdlm.model.factor_inference import FactorDay
from sgdlm.model.factors import FactorForecast, log_stretch, stretched, tapered
from sgdlm.model.graph import Graph
from sgdlm.model.jumps import OwnErrors
from sgdlm.model.missing import PartialDay, one_factor
from sgdlm.model.shocks import Shocks


def forecast_of(graph: Graph, prior: NormalGamma, shocks: Shocks, outcome: Outcome) -> Predictive:
    if shocks.factors is None:
        return Predictive(graph, prior, shocks, outcome)
    return FactorPredictive(graph, prior, shocks, outcome, shocks.factors)


@dataclass(frozen=True, eq=False)
class FactorPredictive(Predictive):
    factors: FactorForecast

    @cached_property
    def factor_day(self) -> FactorDay:
        return self._factor_day(self.outcome.usable)

    @cached_property
    def common_part(self) -> Floats:
        """(m,) Bf, at the factors' posterior mean."""
        return self.factors.matrix @ (self.factors.mean + self.factor_day.posterior.deviation)

    @cached_property
    def values(self) -> Floats:
        """(m,) the returns on the scale on which the model is linear."""
        return stretched(self.outcome.returns, self.factors.taper) + self.shocks.drag(self.prior)

    @cached_property
    def gaps(self) -> PartialDay:
        """Fill the gaps in what the factors leave of the returns."""
        return replace(self.factor_day.day, returns=self.values - self.common_part)

    @property
    def filled(self) -> Floats:
        expected = self.gaps.filled + self.common_part - self.shocks.drag(self.prior)
        return np.where(self.outcome.usable, self.outcome.returns, tapered(expected, self.factors.taper))

    def given_the_rest(self, rows: Integers) -> tuple[Floats, Floats]:
        (mean, variance), response = super().given_the_rest(rows), self._response_to_factors(rows)
        variance += np.vecdot(response @ self.factor_day.posterior.covariance, response)
        return mean + (self.common_part - self.shocks.drag(self.prior))[rows], variance

    def unexplained(self, rows: Integers) -> tuple[Floats, Floats]:
        """Return missing series' doubt given the rest, as their own variances and loadings on one normal."""
        missing, response = ~self.gaps.known, self._response_to_factors(rows) @ self.factor_day.posterior.root
        inflation = np.broadcast_to(self.shocks.inflation, missing.shape)[rows, None]
        own = self.gaps.root()[np.cumsum(missing)[rows] - 1] * np.sqrt(inflation)
        return one_factor(np.hstack([own, response]))

    def _response_to_factors(self, rows: Integers) -> Floats:
        """Return missing series' loadings (rows, K), less what the others' remainders offset."""
        loadings = self.factors.matrix
        return (loadings - self.gaps.fill(loadings.T).T)[rows]

    @cached_property
    def left_over(self) -> Floats:
        """(m,) what factors and parents leave of the `values`, usable or not."""
        unusable = zero_for_nan(self.values) - self.common_part - self.gaps.filled
        return np.where(self.outcome.usable, self.errors.values, unusable)

    @cached_property
    def own_errors(self) -> OwnErrors:
        """The same, before the taper stretched it."""
        shocks, returns, taper = self.shocks, zero_for_nan(self.outcome.returns), self.factors.taper
        spread = self.prior.variance * shocks.level / self.errors.precision + self.factor_day.error_variance
        density = student_log_density(self.left_over, spread, shocks.dof(self.prior)) + log_stretch(
            returns, taper
        )
        expected = np.where(
            self.outcome.usable, tapered(stretched(returns, taper) - self.left_over, taper), self.filled
        )
        return OwnErrors(returns - expected, density, spread, shocks.dof(self.prior), shocks.inflation)

    @cached_property
    def prior_for_update(self) -> NormalGamma:
        return self.factor_day.with_uncertainty(self.prior, self.observation.noise)

    @property
    def log_precision(self) -> float:
        return np.log(self.errors.precision) + self._log_bias

    def log_density(self, scored: Flags, naive: NaivePosterior, log_det: float) -> float:
        if not scored.any():
            return 0.0
        if not (doubts := self.shocks.doubts):
            return self._log_density(scored, naive, log_det)
        log_ratio, undone = doubts.log_ratio(self.own_errors, scored)
        outcome = self.outcome._replace(returns=self.outcome.returns - doubts.reversal * undone)
        return log_ratio + (replace(self, outcome=outcome) if undone.any() else self)._log_density(
            scored, naive, log_det
        )

    def _log_density(self, scored: Flags, naive: NaivePosterior, log_det: float) -> float:
        day = self.factor_day if np.array_equal(scored, self.outcome.usable) else self._factor_day(scored)
        density = day.log_density(partial(determinant, naive.plan))
        sign_changes = log_det - naive.determinant.log
        return density + sign_changes + log_stretch(self.outcome.returns, self.factors.taper)[scored].sum()

    def _factor_day(self, known: Flags) -> FactorDay:
        remainders = self.values - self.factors.matrix @ self.factors.mean
        prior = self.shocks.one_step(self.prior)
        day = PartialDay(self.graph, prior, self.outcome.predictors, remainders, known)
        return FactorDay(day, self.factors, self.shocks.common * self.shocks.law.dof).with_robust_gaps()

    @cached_property
    def errors(self) -> Errors:
        day, observation = self.gaps, self.gaps.for_learning()
        error, spread, _ = predict(day.prior, observation)
        squares = (error**2 + self.factor_day.error_variance) / spread
        return Errors(observation, error, squares, self.factor_day.posterior.precision)
