"""What the filter knows of the latent factors, and how a day changes it."""

from typing import NamedTuple

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.model.arrays import Flags, Floats, Integers, plain
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.factor_basis import change_of_basis, correlation_of, loadings_in_basis, variances_in_basis
from sgdlm.model.factors import Loadings, evolve_variances, lasting_variance, surprise_of
from sgdlm.model.priors import bounded
from sgdlm.model.stacks import sandwich, series_first, series_last, solve_positive, submatrices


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
        return correlation_of(plain(self.products))

    @property
    def matrix(self) -> Floats:
        """B, (m, K)."""
        return Loadings(self.loadings, self.columns).dense(len(self.variance))


def with_loadings_learnt(part: FactorState, forecast: FactorPredictive) -> FactorState:
    """A step of discounted least squares on the factors' deviations, with their uncertainty as in EM."""
    posterior, (_, predictors, _, usable, *_) = forecast.factor_day.posterior, forecast.outcome
    constants = forecast.factors.constants
    left = forecast.gaps.filled - np.vecdot(predictors, forecast.prior.mean[:, : predictors.shape[1]])
    information, pull = _normal_equations(
        series_last(part.information),
        series_last(part.loadings),
        plain(part.columns, np.int64),
        posterior.deviation,
        series_last(submatrices(posterior.covariance, part.columns)),
        left,
        1 / forecast.observation.noise,
        plain(usable, bool),
        np.sqrt([constants.market_discount, constants.loading_discount]),
    )
    information = series_first(information)
    step = solve_positive(information, pull.T)
    return part._replace(loadings=part.loadings + step, information=information)


def with_loadings_pooled(part: FactorState, forecast: FactorPredictive, general: int) -> FactorState:
    """Pull each series' loadings a little towards its parents', which are alike but for chance.

    They are compared in units of each series' deviation. A parent that differs by much has no say.
    """
    graph, noise = forecast.graph, forecast.prior.variance
    standard = graph.coefficients(forecast.prior.mean) * np.sqrt(
        graph.parent_values(noise).clip(0) / noise[:, None]
    )
    shares = np.clip(standard, 0, 1) * forecast.factors.constants.peer_gain
    shares *= graph.filled & (graph.parents < graph.series) & forecast.outcome.usable[:, None]
    loadings = plain(part.loadings).copy()
    _pool(
        loadings,
        plain(part.long_run[:general]),
        noise * forecast.shocks.inflation,
        plain(graph.parents, np.int64),
        plain(shares),
    )
    return part._replace(loadings=loadings)


@compiled
def _pool(loadings: Floats, variance: Floats, noise: Floats, parents: Integers, shares: Floats) -> None:
    """Change the leading `loadings` in place, whose factors have that `variance`."""
    sd, standard = np.empty(len(noise)), np.empty((len(noise), len(variance)))
    for j in range(len(noise)):
        total = noise[j]
        for k in range(len(variance)):
            total += loadings[j, k] ** 2 * variance[k]
        sd[j] = np.sqrt(total)
        for k in range(len(variance)):
            standard[j, k] = loadings[j, k] / sd[j]
    for j in range(len(noise)):
        for slot, parent in enumerate(parents[j]):
            if shares[j, slot] > 0:
                distance = 0.0
                for k in range(len(variance)):
                    distance += (standard[parent, k] - standard[j, k]) ** 2 * variance[k]
                pull = shares[j, slot] * sd[j] * np.exp(-2 * distance * sd[j] ** 2 / noise[j])
                for k in range(len(variance)):
                    loadings[j, k] += pull * (standard[parent, k] - standard[j, k])


@compiled
def _normal_equations(
    information: Floats,
    loadings: Floats,
    columns: Integers,
    deviation: Floats,
    covariance: Floats,
    left: Floats,
    weight: Floats,
    usable: Flags,
    roots: Floats,
) -> tuple[Floats, Floats]:
    """Return δS + w(dd′ + V) and w(de − Vb), for each series' own factors.

    The series are the last axis, but in `columns`. `roots` are those of the first factor's δ and the others'.
    """
    size, series = loadings.shape
    own, kept = np.zeros((size, series)), np.ones((size, series))
    for a in range(size):
        for j in range(series):
            if columns[j, a] >= 0:
                own[a, j], kept[a, j] = deviation[columns[j, a]], roots[min(a, 1)] if usable[j] else 1.0
    after, pull = np.empty(information.shape), np.zeros((size, series))
    for a in range(size):
        for b in range(size):
            for j in range(series):
                today = weight[j] * (own[a, j] * own[b, j] + covariance[a, b, j])
                after[a, b, j] = kept[a, j] * kept[b, j] * information[a, b, j] + today
            for j in range(series):
                pull[a, j] -= covariance[a, b, j] * loadings[b, j]
        for j in range(series):
            pull[a, j] = weight[j] * (pull[a, j] + own[a, j] * left[j])
    return after, pull


def with_mean_learnt(
    part: FactorState, forecast: FactorPredictive, predictor_squares: Floats, discount: float
) -> FactorState:
    """A Kalman step for each factor's regression. It is not robust, which would bias a skewed factor's mean.

    `predictor_squares` are the mean squares of the predictors that follow the level and the lags.
    """
    factors, deviation, lags = forecast.factors, forecast.factor_day.posterior.deviation, part.lags.shape[1]
    constants = factors.constants
    gain = np.vecdot(plain(part.coefficient_scale), factors.predictors[:, None])
    spread = part.variance / (1 - 2 / constants.factor_dof) + np.vecdot(gain, factors.predictors)
    mean = part.coefficients + gain * (deviation / spread)[:, None]
    scale = (part.coefficient_scale - gain[:, None] * gain[..., None] / spread[:, None, None]) / discount
    squares = np.ones(mean.shape)
    squares[:, 1 : 1 + lags], squares[:, 1 + lags :] = part.long_run[:, None], predictor_squares
    if (new := (scale.diagonal(0, 1, 2) == 0) & (squares > 0)).any():
        shares = [0] + [constants.lag_share] * lags + [constants.predictor_share] * len(predictor_squares)
        room = new * shares * part.long_run[:, None] / np.where(new, squares, 1)
        scale = scale + room[:, :, None] * np.eye(len(shares))
    belief = bounded(NormalGamma(mean, scale, np.ones(len(mean)), part.long_run), part.long_run, squares)
    latest = np.concatenate([(factors.mean + deviation)[:, None], part.lags], axis=1)[:, :lags]
    partly = forecast.outcome.partly
    mean, scale = partly(part.coefficients, belief.mean), partly(part.coefficient_scale, belief.scale)
    return part._replace(coefficients=mean, coefficient_scale=scale, lags=partly(part.lags, latest))


def with_volatility_learnt(part: FactorState, forecast: FactorPredictive, general: int) -> FactorState:
    """The factors' variances and correlation, and then the basis that keeps them apart in the long run.

    What the day leaves unknown of a factor counts as no surprise.
    """
    constants, posterior, sd = forecast.factors.constants, forecast.factor_day.posterior, part.variance**0.5
    errors = posterior.deviation / sd
    errors[0] = forecast.factors.skew.inverse(errors[0])
    unknown = posterior.covariance / (sd[:, None] * sd) * posterior.factor_weight
    seen = surprise_of(errors, constants)
    surprise, falling = seen + unknown.diagonal(), seen * (errors < 0) + unknown.diagonal() / 2
    lasting = np.sqrt(lasting_variance(part.variance, part.long_run, constants))
    variance, long_run = evolve_variances(part.variance, part.long_run, surprise, falling, constants)

    kept, gain = constants.correlation_persistence, constants.correlation_gain
    today = errors[:, None] * errors * posterior.factor_weight + unknown
    products = (1 - kept) * np.eye(len(sd)) + (kept - gain) * part.products + gain * today
    before, partly = (part.variance, part.long_run, part.products), forecast.outcome.partly
    variance, long_run, products = map(partly, before, (variance, long_run, products))
    part = part._replace(variance=variance, long_run=long_run, products=products)

    # Yesterday's basis left no long-run covariance, so only today's share of it is there to remove.
    moves = np.sign(errors) * np.sqrt(seen)
    slow = constants.long_run_gain * forecast.outcome.weight * (moves[:, None] * moves + unknown)
    slow *= lasting[:, None] * lasting
    np.fill_diagonal(slow, long_run)
    matrix = part.matrix
    return _in_basis(part, matrix, change_of_basis(matrix, slow, forecast.prior.variance, general))


def _in_basis(part: FactorState, matrix: Floats, change: Floats) -> FactorState:
    """The same forecast, in terms of the factors `change` @ f. `matrix` is B.

    Only the mean that lags give moves a little, as each factor keeps its coefficients on its own past.
    """
    variance, products = variances_in_basis(part.variance, plain(part.products), change)
    lagged = slice(1, 1 + part.lags.shape[1])
    coefficients = change @ part.coefficients
    coefficients[:, lagged] = part.coefficients[:, lagged]
    return part._replace(
        loadings=loadings_in_basis(matrix, part.columns, change),
        information=sandwich(submatrices(change, part.columns, diagonal=1.0), part.information),
        coefficients=coefficients,
        lags=change @ part.lags,
        variance=variance,
        products=products,
    )
