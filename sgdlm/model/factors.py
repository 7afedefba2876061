"""Latent factors: what many series share, kept outside the cycles of Γ.

    c·sinh(y/c) = Bf + u − d,    where the remainder u follows the SGDLM

The factors f are multivariate Student-t. Their mean is a regression on a level, their own lags and the
series' average predictors. Each squared scale h reverts to a slow average h̄, as in GJR-GARCH:

    h′ = (1 − ρ)h̄ + h·[ρ + a(x − 1) + γ(x⁻ − ½)],    h̄′ = h̄ + δ(min(h, κh̄)·x − h̄)

The *surprise* x is the squared error over h, bounded smoothly and scaled to a mean of one; x⁻ is x after a
fall and zero after a rise. Only the first factor, the market, has leverage γ. The bound κ keeps a storm
from becoming the level that it should revert to. The market's error is also skewed, as in `model/skew.py`.

The sinh leaves ordinary returns as they are, and *tapers* the tails of y from polynomial to exponential.
Without it the simple return exp(y) would have no mean, and a short position no expected shortfall.

The *volatility drag* d is half of what a series' own variance has gained on its usual one, over c. Without it
the convexity of exp(y) would promise a failing firm's shareholders a fortune. It is bounded, and a series
whose values are too large to be log-returns has none.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Floats, Integers, plain
from sgdlm.model.constants import Constants
from sgdlm.model.skew import Skew

_LARGEST_SINH = 100.0  # so that squares stay finite


class Loadings(NamedTuple):
    """The rows of B. A series loads on every general factor, and at most on one sector's."""

    values: Floats  # (m, L)
    columns: Integers  # (m, L) which factors; −1 for none, where the value is zero

    def dense(self, factors: int) -> Floats:
        return _dense(plain(self.values), plain(self.columns, np.int64), factors)


@compiled
def _dense(values: Floats, columns: Integers, factors: int) -> Floats:
    matrix = np.zeros((len(values), factors))
    for j in range(len(values)):
        for k in range(values.shape[1]):
            if 0 <= columns[j, k] < factors:
                matrix[j, columns[j, k]] = values[j, k]
    return matrix


class FactorForecast(NamedTuple):
    """The K factors' distribution for the next day, and how it goes on from there."""

    loadings: Loadings
    taper: Floats  # (m,) c
    usual: Floats  # (m,) each series' mean square when it joined
    coefficients: Floats  # (K, predictors) of the mean
    predictors: Floats  # (K, predictors): one, own lags, then those held constant
    variance: Floats  # (K,) h
    long_run: Floats  # (K,) h̄
    correlation: Floats  # (K, K)
    constants: Constants
    lean: float = 0.0  # of the first factor's error

    @property
    def skew(self) -> Skew:
        return market_skew(self.lean, self.constants.factor_dof)

    @property
    def mean(self) -> Floats:
        return np.vecdot(self.coefficients, self.predictors)

    @property
    def scale(self) -> Floats:
        return self.correlation * np.sqrt(self.variance[:, None] * self.variance)

    @property
    def covariance(self) -> Floats:
        return self.scale / (1 - 2 / self.constants.factor_dof)

    def log_skew_ratio(self, deviations: Floats) -> Floats:
        """Return what the skew adds to the log density of `deviations` (K, n) from the mean."""
        errors, dof = deviations / np.sqrt(self.variance)[:, None], self.constants.factor_dof
        symmetric = np.vstack([self.skew.inverse(errors[0]), errors[1:]])
        precision = np.linalg.inv(self.correlation)
        with_skew, without = (
            np.log(dof + (precision @ each * each).sum(axis=0)) for each in (symmetric, errors)
        )
        return (dof + len(errors)) / 2 * (without - with_skew) - np.log(self.skew.slope(symmetric[0]))

    @property
    def matrix(self) -> Floats:
        """B, (m, K)."""
        return self.loadings.dense(len(self.variance))


def market_skew(lean: Floats | float, dof: float) -> Skew:
    """Skew a Student-t error of unit scale."""
    return Skew(lean, (dof / (dof - 2)) ** 0.5)


def stretched(returns: Floats, taper: Floats) -> Floats:
    return taper * np.sinh(_in_tapers(returns, taper))


def tapered(values: Floats, taper: Floats) -> Floats:
    return taper * np.arcsinh(values / taper)


def log_stretch(returns: Floats, taper: Floats) -> Floats:
    """The log of `stretched`'s derivative."""
    return np.log(np.cosh(_in_tapers(returns, taper)))


def _in_tapers(returns: Floats, taper: Floats) -> Floats:
    return np.minimum(np.maximum(returns / taper, -_LARGEST_SINH), _LARGEST_SINH)


def surprise_of(errors: Floats, constants: Constants) -> Floats:
    """x, from errors in units of their scale."""
    dof, limit = constants.factor_dof, constants.largest_surprise
    return _bounded_square(errors, limit) / _mean_bounded_square(dof, limit)


def evolve_variances(
    variance: Floats, long_run: Floats, surprise: Floats, falling: Floats, constants: Constants
) -> tuple[Floats, Floats]:
    """h′ and h̄′, from x and x⁻. All are (..., K): the filter and the forecast paths both use this."""
    market = np.arange(variance.shape[-1]) == 0
    gain = np.where(market, constants.market_gain, constants.factor_gain)
    news = gain * (surprise - 1) + constants.leverage * market * (falling - 0.5)
    kept = np.where(market, constants.market_persistence, constants.factor_persistence)
    lasting = lasting_variance(variance, long_run, constants)
    return (
        (1 - kept) * long_run + variance * (kept + news),
        long_run + constants.long_run_gain * (lasting * surprise - long_run),
    )


def lasting_variance(variance: Floats, long_run: Floats, constants: Constants) -> Floats:
    """What h counts for in long-run averages."""
    return np.minimum(variance, constants.storm_ratio * long_run)


def _bounded_square(errors: Floats, limit: float) -> Floats:
    return errors**2 / (1 + errors**2 / limit)


@cache
def _mean_bounded_square(dof: float, limit: float) -> float:
    nodes, weights = np.polynomial.legendre.leggauss(200)
    return float(weights @ _bounded_square(stdtrit(dof, (3 + nodes) / 4), limit) / 2)
