"""Logarithms of the tails of standard laws, and their inverses, right where the tails underflow.

A tail is log P(X > x) if `upper`, and else log P(X ≤ x). An inverse gives NaN where it is not to be trusted.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

_LOG_HALF = math.log(0.5)
_UNDERFLOW = -600.0
_FAR = -30.0  # Beyond this, e^x is nothing beside 1, and SciPy's inverses may stray.


def complement(level: np.ndarray) -> np.ndarray:
    """log(1 - e^level)."""
    far = np.log1p(-np.exp(level))
    return np.where(near, np.log(-np.expm1(level)), far) if (near := level > _LOG_HALF).any() else far


def trusted(level: np.ndarray) -> np.ndarray:
    return np.where(level > _FAR, np.exp(level), np.nan)


def mirror(upper: bool, z: np.ndarray) -> np.ndarray:
    """Negate z for an upper tail, so that a symmetric law needs only its lower one."""
    return -z if upper else z


def laplace(z: np.ndarray) -> np.ndarray:
    return np.where(z < 0, z + _LOG_HALF, np.log1p(-0.5 * np.exp(-z)))


def laplace_inverse(level: np.ndarray) -> np.ndarray:
    return np.where(level < _LOG_HALF, level - _LOG_HALF, _LOG_HALF - complement(level))


def student(z: np.ndarray, k: np.ndarray) -> np.ndarray:
    beyond = _LOG_HALF + beta(False, k / 2, 0.5, z * z / k)
    return np.where(z < 0, beyond, complement(beyond))


def exponential(upper: bool, log_z: np.ndarray) -> np.ndarray:
    return -np.exp(log_z) if upper else np.where(log_z < _FAR, log_z, complement(-np.exp(log_z)))


def exponential_inverse(upper: bool, level: np.ndarray) -> np.ndarray:
    """Return log z at which a standard exponential's tail has this level."""
    return np.log(-level) if upper else np.where(level < _FAR, level, np.log(-complement(level)))


def gamma(upper: bool, shape: np.ndarray, z: np.ndarray) -> np.ndarray:
    level = np.log((special.gammaincc if upper else special.gammainc)(shape, z))
    # SciPy also cuts its series short when the shape is large.
    far = (level < np.where(shape > 1e5, -12, _UNDERFLOW)) & (z > 0) & (z < math.inf)
    if far.any():
        a, x = (np.broadcast_to(each, far.shape)[far] for each in (shape, z))
        if upper:
            fraction = _log_fraction(lambda n: n * (a - n), lambda n: x - a + 2 * n + 1)
        else:
            fraction = _log_fraction(lambda n: x * (-a - n // 2 if n % 2 else n // 2), lambda n: a + n)
        level[far] = a * np.log(x) - x - special.gammaln(a) - fraction
    return level


def gamma_inverse(upper: bool, shape: np.ndarray, level: np.ndarray) -> np.ndarray:
    share = np.where(shape > 1e5, np.nan, trusted(level))
    return (special.gammainccinv if upper else special.gammaincinv)(shape, share)


def beta(upper: bool, a: Any, b: Any, odds_against: np.ndarray) -> np.ndarray:
    """Return the beta tail at x = 1 / (1 + odds_against), which keeps the digits of both x and 1 - x."""
    x, y = 1 / (1 + odds_against), 1 / (1 + 1 / odds_against)
    a, b, x, y = np.broadcast_arrays(*((b, a, y, x) if upper else (a, b, x, y)))
    level, small = np.empty(x.shape), x < 0.99
    level[small] = np.log(special.betainc(a[small], b[small], x[small]))
    level[~small] = np.log(special.betaincc(b[~small], a[~small], y[~small]))
    if (far := (level < _UNDERFLOW) & (x > 0) & (y > 0)).any():
        a, b, x, y = a[far], b[far], x[far], y[far]

        def numerator(n: int) -> np.ndarray:
            m = n // 2
            return x * (-(a + m) * (a + b + m) if n % 2 else m * (b - m)) / ((a + n - 1) * (a + n))

        front = -a * np.log1p(y / x) - b * np.log1p(x / y) - np.log(a) - special.betaln(a, b)
        level[far] = front - _log_fraction(numerator, lambda n: 1.0)
    return level


def _log_fraction(numerator: Callable[[int], Any], denominator: Callable[[int], Any]) -> np.ndarray:
    """Return log(d0 + n1 / (d1 + n2 / (d2 + ...))), or NaN if the fraction does not converge."""
    value, depth = np.array(np.nan), 4
    while True:
        last, value = value, denominator(depth)
        for n in range(depth, 0, -1):
            value = denominator(n - 1) + numerator(n) / value
        settled = abs(value / last - 1) < 1e-9
        if settled.all() or depth > 200:
            return np.where(settled, np.log(value), np.nan)
        depth *= 2
