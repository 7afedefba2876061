"""The formulas of the continuous scalar families, in JAGS's parameters."""

import math
from typing import Any

import numpy as np
from scipy import special
from scipy.special import betaln, gammaln

from sgdlm.smc.bugs import tails
from sgdlm.smc.bugs.laws import TINY, Form, Normal, xlogy
from sgdlm.smc.bugs.tails import mirror


def _positive(*parameters: np.ndarray) -> Any:
    return parameters[0] > 0 if len(parameters) == 1 else (parameters[0] > 0) & _positive(*parameters[1:])


def _located(centre: np.ndarray, *others: np.ndarray) -> Any:
    return _positive(*others)


def _line(*parameters: np.ndarray) -> tuple[float, float]:
    return -math.inf, math.inf


def _half_line(*parameters: np.ndarray) -> tuple[float, float]:
    return 0.0, math.inf


def log_gamma_draws(rng: np.random.Generator, size: Any, shape: np.ndarray) -> np.ndarray:
    """Draw the logs of gamma variates, since with a small shape the variates themselves underflow."""
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape


UNIFORM = Form(
    lambda a, b: (a < b) & (b - a < math.inf),
    lambda a, b: (a, b),
    lambda x, a, b: 0 * x - np.log(b - a),
    lambda rng, count, a, b: a + (b - a) * rng.random(count),
    lambda upper, x, a, b: np.log((b - x if upper else x - a) / (b - a)),
    lambda upper, level, a, b: (b if upper else a) + mirror(upper, (b - a) * np.exp(level)),
)
BETA = Form(
    _positive,
    lambda a, b: (0.0, 1.0),
    lambda x, a, b: xlogy(a - 1, x) + xlogy(b - 1, -x, np.log1p) - betaln(a, b),
    lambda rng, count, a, b: rng.beta(a, b, count),
    lambda upper, x, a, b: tails.beta(upper, a, b, (1 - x) / x),
    lambda upper, level, a, b: (special.betainccinv if upper else special.betaincinv)(
        a, b, tails.trusted(level)
    ),
)
EXPONENTIAL = Form(
    _positive,
    _half_line,
    lambda x, rate: np.log(rate) - rate * x,
    lambda rng, count, rate: rng.standard_exponential(count) / rate,
    lambda upper, x, rate: tails.exponential(upper, np.log(rate) + np.log(x)),
    lambda upper, level, rate: np.exp(tails.exponential_inverse(upper, level)) / rate,
)
WEIBULL = Form(
    _positive,
    _half_line,
    lambda x, v, rate: np.log(v) + np.log(rate) + xlogy(v - 1, x) - np.exp(np.log(rate) + v * np.log(x)),
    lambda rng, count, v, rate: (rng.standard_exponential(count) / rate) ** (1 / v),
    lambda upper, x, v, rate: tails.exponential(upper, np.log(rate) + v * np.log(x)),
    lambda upper, level, v, rate: np.exp((tails.exponential_inverse(upper, level) - np.log(rate)) / v),
)
PARETO = Form(
    _positive,
    lambda alpha, c: (c, math.inf),
    lambda x, alpha, c: np.log(alpha) - np.log(x) - alpha * (np.log(x) - np.log(c)),
    lambda rng, count, alpha, c: c * np.exp(rng.standard_exponential(count) / alpha),
    lambda upper, x, alpha, c: tails.exponential(upper, np.log(alpha * np.log1p((x - c) / c))),
    lambda upper, level, alpha, c: c * np.exp(np.exp(tails.exponential_inverse(upper, level)) / alpha),
)
GAMMA = Form(
    _positive,
    _half_line,
    lambda x, r, rate: r * np.log(rate) - gammaln(r) + xlogy(r - 1, x) - rate * x,
    lambda rng, count, r, rate: rng.standard_gamma(r, count) / rate,
    lambda upper, x, r, rate: tails.gamma(upper, r, rate * x),
    lambda upper, level, r, rate: tails.gamma_inverse(upper, r, level) / rate,
)
GENERALISED_GAMMA = Form(
    _positive,
    _half_line,
    lambda x, r, rate, b: (
        np.log(b) + b * r * np.log(rate) - gammaln(r) + xlogy(b * r - 1, x) - (rate * x) ** b
    ),
    lambda rng, count, r, rate, b: np.exp(log_gamma_draws(rng, count, r) / b) / rate,
    lambda upper, x, r, rate, b: tails.gamma(upper, r, (rate * x) ** b),
    lambda upper, level, r, rate, b: tails.gamma_inverse(upper, r, level) ** (1 / b) / rate,
)
LOGNORMAL = Form(
    _located,
    _half_line,
    lambda x, mu, tau: np.where(x == 0, -math.inf, Normal(mu, tau).log_density(np.log(x)) - np.log(x)),
    lambda rng, count, mu, tau: np.exp(Normal(mu, tau).draw(rng, count)),
    lambda upper, x, mu, tau: Normal(mu, tau).tail(upper, np.log(x)),
    lambda upper, level, mu, tau: np.exp(Normal(mu, tau).invert(upper, level)),
)
LAPLACE = Form(
    _located,
    _line,
    lambda x, mu, tau: np.log(tau / 2) - tau * abs(x - mu),
    lambda rng, count, mu, tau: mu + rng.laplace(size=count) / tau,
    lambda upper, x, mu, tau: tails.laplace(mirror(upper, (x - mu) * tau)),
    lambda upper, level, mu, tau: mu + mirror(upper, tails.laplace_inverse(level)) / tau,
)
LOGISTIC = Form(
    _located,
    _line,
    lambda x, mu, tau: np.log(tau) - (z := tau * abs(x - mu)) - 2 * np.log1p(np.exp(-z)),
    lambda rng, count, mu, tau: mu + rng.logistic(size=count) / tau,
    lambda upper, x, mu, tau: special.log_expit(mirror(upper, (x - mu) * tau)),
    lambda upper, level, mu, tau: mu + mirror(upper, level - tails.complement(level)) / tau,
)
STUDENT = Form(
    _located,
    _line,
    lambda x, mu, tau, k: (
        np.log(tau / k) / 2 - betaln(k / 2, 0.5) - (k + 1) / 2 * np.log1p(tau / k * np.square(x - mu))
    ),
    lambda rng, count, mu, tau, k: mu + rng.standard_t(k, count) / np.sqrt(tau),
    lambda upper, x, mu, tau, k: tails.student(mirror(upper, (x - mu) * np.sqrt(tau)), k),
    lambda upper, level, mu, tau, k: (
        mu + mirror(upper, special.stdtrit(np.where(k < 1, np.nan, k), tails.trusted(level))) / np.sqrt(tau)
    ),
)
F = Form(
    _positive,
    _half_line,
    lambda x, n, m: (
        n / 2 * np.log(n / m) - betaln(n / 2, m / 2) + xlogy(n / 2 - 1, x) - (n + m) / 2 * np.log1p(n / m * x)
    ),
    lambda rng, count, n, m: (
        m / n * np.exp(log_gamma_draws(rng, count, n / 2) - log_gamma_draws(rng, count, m / 2))
    ),
    lambda upper, x, n, m: tails.beta(upper, n / 2, m / 2, m / (n * x)),
)


# SciPy's own noncentral densities can abort the process on extreme parameters.
def _noncentral_chi_squared(x: np.ndarray, k: np.ndarray, shift: np.ndarray) -> np.ndarray:
    root, order = np.sqrt(x * shift), k / 2 - 1
    bessel = special.ive(order, root)
    usable = (bessel > TINY) & (root > 1)
    series = np.log(special.hyp0f1(k / 2, np.where(usable | (root > 1e8), np.nan, root * root / 4)))
    factor = np.where(usable, np.log(bessel) + root + gammaln(k / 2) - order * np.log(root / 2), series)
    return GAMMA.log_density(x, k / 2, 0.5) - shift / 2 + np.where(factor < math.inf, factor, np.nan)


def _noncentral_student(x: np.ndarray, mu: np.ndarray, tau: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Integrate over the logarithm of the denominator s, on a grid that spreads out from the peak."""
    t, shift = x * np.sqrt(tau), mu * np.sqrt(tau)
    size = np.hypot(np.sqrt(k), t)
    pull = t / size * shift / 2
    peak = np.sqrt(k + 1) * np.exp(np.arcsinh(pull / np.sqrt(k + 1)))  # of s × size
    width, grid = (peak * peak + k + 1) ** -0.5, np.linspace(-4.5, 4.5, 91)[:, None]
    log_s = np.log(peak / size) + width * np.sinh(grid)
    terms = (k + 1) * log_s - k / 2 * np.exp(2 * log_s) - np.square(t * np.exp(log_s) - shift) / 2
    front = np.log(0.2 * width * np.sqrt(tau / math.tau)) + k / 2 * np.log(k / 2) - gammaln(k / 2)
    return front + special.logsumexp(terms + np.log(np.cosh(grid)), axis=0)


# Their tails have only absolute accuracy, and their series fail beyond these limits.
NONCENTRAL_CHI_SQUARED = Form(
    lambda k, shift: (k > 1e-8) & (shift >= 0) & (k + shift < 1e9),
    _half_line,
    _noncentral_chi_squared,
    lambda rng, count, k, shift: rng.noncentral_chisquare(k, shift, count),
    lambda upper, x, k, shift: np.log(abs(upper - special.chndtr(x, k, shift))),
    least_level=-20,
)
NONCENTRAL_STUDENT = Form(
    lambda mu, tau, k: (tau > 0) & (k > 1e-8) & (k + mu * mu * tau < 1e9),
    _line,
    _noncentral_student,
    lambda rng, count, mu, tau, k: (
        Normal(mu, tau).draw(rng, count) / np.sqrt(np.maximum(rng.chisquare(k, count), TINY) / k)
    ),
    lambda upper, x, mu, tau, k: np.log(
        special.nctdtr(k, mirror(upper, mu * np.sqrt(tau)), mirror(upper, x * np.sqrt(tau)))
    ),
    least_level=-20,
)
