"""The distributions of BUGS, in its parameterisations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from sgdlm.smc.bugs.functions import on_matrices
from sgdlm.smc.bugs.laws import (
    Categorical,
    Interval,
    Law,
    Multinomial,
    MultivariateNormal,
    Normal,
    Scipy,
    whole,
)


class Distribution(NamedTuple):
    family: str
    law: Callable[..., Law]
    ranks: tuple[int, ...]  # each parameter's number of axes, all of one length
    discrete: bool = False
    vector: bool = False  # whether a draw has that length too


def _multivariate_from_covariance(mean: np.ndarray, covariance: np.ndarray) -> Law:
    return MultivariateNormal(mean, on_matrices(np.linalg.inv, covariance))


def _scalar(family: str, arity: int, law: Callable[..., Law], discrete: bool = False) -> Distribution:
    return Distribution(family, law, (0,) * arity, discrete)


DISTRIBUTIONS = {
    "dnorm": _scalar("normal", 2, Normal),
    "dnormvar": _scalar("normal", 2, lambda mean, variance: Normal(mean, 1 / variance)),
    "dmnorm": Distribution("normal", MultivariateNormal, (1, 2), vector=True),
    "dmnormvar": Distribution("normal", _multivariate_from_covariance, (1, 2), vector=True),
    "dbeta": _scalar("beta", 2, lambda a, b: Scipy(stats.beta, a, b)),
    "dbin": _scalar("binomial", 2, lambda p, n: Scipy(stats.binom, whole(n), p), discrete=True),
    "dbern": _scalar("binomial", 1, lambda p: Scipy(stats.binom, 1, p), discrete=True),
    "dcat": Distribution("categorical", Categorical, (1,), discrete=True),
    "dmulti": Distribution("multinomial", Multinomial, (1, 0), discrete=True, vector=True),
    "dinterval": Distribution("interval", Interval, (0, 1), discrete=True),
    "dpois": _scalar("Poisson", 1, lambda mean: Scipy(stats.poisson, mean), discrete=True),
    "dunif": _scalar("uniform", 2, lambda low, high: Scipy(stats.uniform, loc=low, scale=high - low)),
    "dexp": _scalar("exponential", 1, lambda rate: Scipy(stats.expon, scale=1 / rate)),
    "dlnorm": _scalar("lognormal", 2, lambda mu, tau: Scipy(stats.lognorm, tau**-0.5, scale=np.exp(mu))),
    "dchisqr": _scalar("chi-squared", 1, lambda k: Scipy(stats.chi2, k)),
    "dgamma": _scalar("gamma", 2, lambda shape, rate: Scipy(stats.gamma, shape, scale=1 / rate)),
    "dt": _scalar("t", 3, lambda mu, tau, k: Scipy(stats.t, k, loc=mu, scale=tau**-0.5)),
    "dweib": _scalar("Weibull", 2, lambda v, rate: Scipy(stats.weibull_min, v, scale=rate ** (-1 / v))),
    "df": _scalar("F", 2, lambda n, m: Scipy(stats.f, n, m)),
}
_ALIASES = {
    "dbinom": "dbin",
    "dchisq": "dchisqr",
    "dweibull": "dweib",
    "dmultinom": "dmulti",
    "dmnorm.vcov": "dmnormvar",
}
DISTRIBUTIONS |= {alias: DISTRIBUTIONS[name] for alias, name in _ALIASES.items()}
