"""What the filter knows of the latent factors, and how a day changes it."""

from typing import NamedTuple

import numpy as np

from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.dlm import NormalGamma, outer, sandwich
from sgdlm.model.factor_basis import change_of_basis
from sgdlm.model.factors import Loadings, evolve_variances, lasting_variance, surprise_of
from sgdlm.model.priors import bounded


class FactorState(NamedTuple):
    loadings: Floats  # (m, L)
    columns: Integers  # (m, L) the factors that they belong to
    information: Floats  # (m, L, L) discounted sums of the factors' weighted products
    taper: Floats  # (m,)
    usual: Floats  # (m,)
    coefficients: Floats  # (K, predictors) of the factors' means
    coefficient_scale: Floats  # (K, predictors, predictors)
    lags: Floats  # (K, lags)
    variance: Floats  # (K,)
    long_run: Floats  # (K,)
    products: Floats  # (K, K) of the standardised factors

    @property
    def correlation(self) -> Floats:
        return _correlation(self.products)

    @property
    def matrix(self) -> Floats:
        """B, (m, K)."""
        return Loadings(self.loadings, self.columns).dense(len(self.variance))


def with_loadings_learnt(part: FactorState, forecast: FactorPredictive) -> FactorState:
    """A step of discounted least squares on the factors' deviations, with their uncertainty as in EM."""
    deviation, covariance, *_ = forecast.factor_day.posterior
    columns, usable, predictors = part.columns, forecast.outcome.usable, forecast.outcome.predictors
    used = columns >= 0
    own = deviation[columns] * used
    spread = covariance[columns[:, :, None], columns[:, None, :]] * (used[:, :, None] & used[:, None, :])
    left = forecast.gaps.filled - np.vecdot(predictors, forecast.prior.mean[:, : predictors.shape[1]])
    weight = 1 / forecast.observation.noise
    discount = np.where(usable[:, None] & used, forecast.factors.constants.loading_discount, 1)
    information = discount[:, :, None] * part.information + weight[:, None, None] * (outer(own) + spread)
    pull = weight[:, None] * (own * left[:, None] - np.einsum("jab,jb->ja", spread, part.loadings))
    step = np.linalg.solve(information, pull[..., None])[..., 0]
    return part._replace(loadings=part.loadings + step, information=information)


def with_mean_learnt(
    part: FactorState, forecast: FactorPredictive, predictor_squares: Floats, discount: float
) -> FactorState:
    """A Kalman step for each factor's regression. It is not robust, which would bias a skewed factor's mean.

    `predictor_squares` are the mean squares of the predictors that follow the level and the lags.
    """
    factors, deviation, lags = forecast.factors, forecast.factor_day.posterior.deviation, part.lags.shape[1]
    constants = factors.constants
    gain = np.einsum("kab,kb->ka", part.coefficient_scale, factors.predictors)
    spread = part.variance / (1 - 2 / constants.factor_dof) + np.vecdot(gain, factors.predictors)
    ones = np.ones_like(spread)
    belief = NormalGamma(
        part.coefficients + gain * (deviation / spread)[:, None],
        (part.coefficient_scale - outer(gain) / spread[:, None, None]) / discount,
        ones,
        part.long_run,
    )
    squares = np.column_stack([ones, *[part.long_run] * lags, np.outer(ones, predictor_squares)])
    shares = np.repeat([0, constants.lag_share, constants.predictor_share], [1, lags, len(predictor_squares)])
    new = (belief.diagonal == 0) & (squares > 0)
    room = new * shares * part.long_run[:, None] / np.where(new, squares, 1)
    belief = belief._replace(scale=belief.scale + room[:, :, None] * np.eye(len(shares)))
    belief = bounded(belief, part.long_run, squares)
    latest = np.column_stack([factors.mean + deviation, part.lags])[:, :lags]
    partly = forecast.outcome.partly
    mean, scale = partly(part.coefficients, belief.mean), partly(part.coefficient_scale, belief.scale)
    return part._replace(coefficients=mean, coefficient_scale=scale, lags=partly(part.lags, latest))


def with_volatility_learnt(part: FactorState, forecast: FactorPredictive, general: int) -> FactorState:
    """The factors' variances and correlation, and then the basis that keeps them apart in the long run.

    What the day leaves unknown of a factor counts as no surprise.
    """
    constants, posterior, sd = forecast.factors.constants, forecast.factor_day.posterior, part.variance**0.5
    errors = posterior.deviation / sd
    unknown = posterior.covariance / np.outer(sd, sd) * posterior.factor_weight
    seen = surprise_of(errors, constants)
    surprise, falling = seen + unknown.diagonal(), seen * (errors < 0) + unknown.diagonal() / 2
    lasting = np.sqrt(lasting_variance(part.variance, part.long_run, constants))
    variance, long_run = evolve_variances(part.variance, part.long_run, surprise, falling, constants)

    kept, gain = constants.correlation_persistence, constants.correlation_gain
    today = np.outer(errors, errors) * posterior.factor_weight + unknown
    products = (1 - kept) * np.eye(len(sd)) + (kept - gain) * part.products + gain * today
    before, partly = (part.variance, part.long_run, part.products), forecast.outcome.partly
    variance, long_run, products = map(partly, before, (variance, long_run, products))
    part = part._replace(variance=variance, long_run=long_run, products=products)

    # Yesterday's basis left no long-run covariance, so only today's share of it is there to remove.
    moves = np.sign(errors) * np.sqrt(seen)
    slow = constants.long_run_gain * (np.outer(moves, moves) + unknown) * np.outer(lasting, lasting)
    slow *= forecast.outcome.weight
    np.fill_diagonal(slow, long_run)
    return _in_basis(part, change_of_basis(part.matrix, slow, forecast.prior.variance, general))


def _in_basis(part: FactorState, change: Floats) -> FactorState:
    """The same forecast, in terms of the factors `change` @ f.

    Only the mean that lags give moves a little, as each factor keeps its coefficients on its own past.
    """
    own = change[part.columns[:, :, None], part.columns[:, None, :]]
    used = part.columns >= 0
    own = np.where(used[:, :, None] & used[:, None, :], own, np.eye(own.shape[1]))
    sd, size = np.sqrt(part.variance), np.sqrt(part.products.diagonal())
    scale = change @ (part.correlation * np.outer(sd, sd)) @ change.T
    lagged = slice(1, 1 + part.lags.shape[1])
    coefficients = change @ part.coefficients
    coefficients[:, lagged] = part.coefficients[:, lagged]
    return part._replace(
        loadings=np.take_along_axis(part.matrix @ np.linalg.inv(change), part.columns, axis=1) * used,
        information=sandwich(own, part.information),
        coefficients=coefficients,
        lags=change @ part.lags,
        variance=scale.diagonal().copy(),
        products=_correlation((scale + scale.T) / 2) * np.outer(size, size),
    )


def _correlation(products: Floats) -> Floats:
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))
