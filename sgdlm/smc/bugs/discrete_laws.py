"""The formulas of the discrete scalar families, in JAGS's parameters."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, gammaln, logsumexp

from sgdlm.smc.bugs import tails
from sgdlm.smc.bugs.laws import HUGE, TINY, Form, Scalar, xlogy
from sgdlm.smc.bugs.truncation import quantile

_MOST_TERMS = 2**20


def is_count(n: np.ndarray) -> np.ndarray:
    return (n >= 0) & (n <= 2**53) & (n == np.floor(n))


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return -np.log1p(n) - betaln(n - k + 1, k + 1)


def _poisson_draws(rng: Generator, count: int, mean: np.ndarray) -> np.ndarray:
    if (vast := mean > 1e12).any():  # NumPy's sampler strays and then refuses; the law is normal by then.
        normal = np.rint(mean + np.sqrt(mean) * rng.standard_normal(count))
        return np.where(vast, normal, rng.poisson(np.where(vast, 0, mean), count))
    return rng.poisson(mean, count)


def _hypergeometric_support(
    n1: np.ndarray, n2: np.ndarray, m1: np.ndarray, psi: np.ndarray
) -> tuple[Any, Any]:
    return np.maximum(m1 - n2, 0), np.minimum(n1, m1)


def _hypergeometric_term(
    x: np.ndarray, n1: np.ndarray, n2: np.ndarray, m1: np.ndarray, psi: np.ndarray
) -> Any:
    return _log_choose(n1, x) + _log_choose(n2, m1 - x) + x * np.log(psi)


def _hypergeometric_sum(first: Any, last: Any, *parameters: np.ndarray) -> np.ndarray:
    """Return the log sum of the terms from `first` to `last`, a few at a time to spare memory."""
    low, high = _hypergeometric_support(*parameters)
    width, total = int((high - low).max()) + 1, np.full(1, -math.inf)
    step = 1 + _MOST_TERMS // np.broadcast(first, last, *parameters).size
    for start in range(0, width, step):
        x = low + np.arange(start, min(start + step, width))[:, None]
        counted = (first <= x) & (x <= np.minimum(last, high))
        terms = np.where(counted, _hypergeometric_term(x, *parameters), -math.inf)
        total = np.logaddexp(total, logsumexp(terms, axis=0))
    return total


BERNOULLI = Form(
    lambda p: (p >= 0) & (p <= 1),
    lambda p: (0.0, 1.0),
    lambda x, p: np.log(np.where(x == 1, p, 1 - p)),
    lambda rng, count, p: rng.random(count) < p,
    lambda upper, x, p: np.log(p) if upper else np.log1p(-p),
    discrete=True,
)
BINOMIAL = Form(
    lambda p, n: (p >= 0) & (p <= 1) & is_count(n),
    lambda p, n: (0.0, n),
    lambda x, p, n: _log_choose(n, x) + xlogy(x, p) + xlogy(n - x, -p, np.log1p),
    lambda rng, count, p, n: rng.binomial(n.astype(np.int64), p, count),
    lambda upper, x, p, n: tails.beta(upper, n - x, x + 1, p / (1 - p)),
    discrete=True,
)
POISSON = Form(
    lambda mean: mean >= 0,
    lambda mean: (0.0, math.inf),
    lambda x, mean: xlogy(x, mean) - mean - gammaln(x + 1),
    _poisson_draws,
    lambda upper, x, mean: tails.gamma(not upper, x + 1, mean),
    discrete=True,
)
NEGATIVE_BINOMIAL = Form(
    lambda p, r: (p > 0) & (p <= 1) & (r >= 0),
    lambda p, r: (0.0, math.inf),
    lambda x, p, r: np.where(x == 0, 0, -np.log(x) - betaln(r, x)) + r * np.log(p) + xlogy(x, -p, np.log1p),
    lambda rng, count, p, r: _poisson_draws(
        rng, count, np.minimum(rng.standard_gamma(r, count) * (1 - p) / p, HUGE)
    ),
    lambda upper, x, p, r: (
        tails.beta(upper, np.maximum(r, TINY), x + 1, (1 - p) / p) + (np.log(1.0 * (r > 0)) if upper else 0)
    ),
    discrete=True,
)
HYPERGEOMETRIC: Form = Form(
    lambda n1, n2, m1, psi: (
        is_count(n1)
        & is_count(n2)
        & is_count(m1)
        & is_count(n1 + n2 - m1)
        & (psi > 0)
        & (np.minimum(np.minimum(n1, n2), m1) < _MOST_TERMS)
    ),
    _hypergeometric_support,
    lambda x, *parameters: _hypergeometric_term(x, *parameters) - _hypergeometric_sum(0, HUGE, *parameters),
    lambda rng, count, *parameters: quantile(Scalar(HYPERGEOMETRIC, *parameters), rng.random(count)),
    lambda upper, x, *parameters: (
        _hypergeometric_sum(*((x + 1, HUGE) if upper else (0, x)), *parameters)
        - _hypergeometric_sum(0, HUGE, *parameters)
    ),
    discrete=True,
)
