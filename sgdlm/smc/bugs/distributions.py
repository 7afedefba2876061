"""The distributions of BUGS, by their names and in the parameters of JAGS."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sgdlm.smc.bugs import continuous_laws as continuous
from sgdlm.smc.bugs import discrete_laws as discrete
from sgdlm.smc.bugs.expressions import Shape
from sgdlm.smc.bugs.laws import Categorical, Form, Law, Normal, Point, Scalar
from sgdlm.smc.bugs.matrices import only
from sgdlm.smc.bugs.sharing_laws import Dirichlet, Multinomial, Sample
from sgdlm.smc.bugs.vector_laws import MultivariateNormal, MultivariateStudent, Wishart


class Distribution(NamedTuple):
    family: str
    law: Callable[..., Any]
    ranks: tuple[int, ...]  # each parameter's number of axes, all of one length
    discrete: bool = False
    rank: int = 0  # a draw's number of axes, of that length too
    moving_support: bool = False  # whether the support depends on the parameters
    ordered: bool = False  # whether its law is `Ordered`, and so has bounds and quantiles
    divisible: bool = False  # whether its law is `Divisible`, and so may be partly missing
    single: "Distribution | None" = None  # what it is at length one, where arrays are scalars

    def length(self, shapes: list[Shape]) -> Shape:
        """Return the length of the first array parameter as a shape, which is () for length one."""
        return next((shape[:1] for shape, rank in zip(shapes, self.ranks, strict=True) if rank), ())

    def at(self, length: Shape) -> "Distribution":
        return self.single if self.single and not length else self


def interval(value: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Count the cut-points that lie below a value."""
    cuts = cuts.reshape(-1, cuts.shape[-1])
    valid = ~np.isnan(value) & ~np.isnan(cuts[0]) & (cuts[1:] >= cuts[:-1]).all(axis=0)
    return np.where(valid, (cuts < value).sum(axis=0), np.nan)


def rounded(value: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    unit = np.where(decimals == np.floor(decimals), 10.0 ** abs(decimals), np.nan)
    return np.where(decimals < 0, np.rint(value / unit) * unit, np.rint(value * unit) / unit)


def _ordered(family: str, arity: int, law: Form | Callable[..., Law], moving: bool = False) -> Distribution:
    counts, make = (law.discrete, partial(Scalar, law)) if isinstance(law, Form) else (False, law)
    return Distribution(family, make, (0,) * arity, counts, moving_support=moving, ordered=True)


def _point(arity: int, value: Callable[..., np.ndarray], family: str = "point") -> Distribution:
    return Distribution(family, lambda *each: Point(value(*each)), (0,) * arity, True, moving_support=True)


def _vector(
    family: str, law: Callable[..., Law], ranks: tuple[int, ...], single: Distribution
) -> Distribution:
    counts = family == "multinomial"
    return Distribution(family, law, ranks, counts, 1, counts, divisible=True, single=single)


def _usable(weight: np.ndarray) -> np.ndarray:
    return np.where((weight > 0) & np.isfinite(weight), 1.0, np.nan)


_NORMAL = _ordered("normal", 2, Normal)
_BY_VARIANCE = _ordered("normal", 2, lambda mean, variance: Normal(mean, 1 / variance))
_STUDENT = _ordered("t", 3, continuous.STUDENT)
DISTRIBUTIONS = {
    "dnorm": _NORMAL,
    "dnormvar": _BY_VARIANCE,
    "dt": _STUDENT,
    "dbeta": _ordered("beta", 2, continuous.BETA),
    "dchisqr": _ordered("chi-squared", 1, lambda k: Scalar(continuous.GAMMA, k / 2, np.full(1, 0.5))),
    "ddexp": _ordered("Laplace", 2, continuous.LAPLACE),
    "dexp": _ordered("exponential", 1, continuous.EXPONENTIAL),
    "df": _ordered("F", 2, continuous.F),
    "dgamma": _ordered("gamma", 2, continuous.GAMMA),
    "dgen.gamma": _ordered("generalised gamma", 3, continuous.GENERALISED_GAMMA),
    "dlnorm": _ordered("lognormal", 2, continuous.LOGNORMAL),
    "dlogis": _ordered("logistic", 2, continuous.LOGISTIC),
    "dnchisqr": _ordered("noncentral chi-squared", 2, continuous.NONCENTRAL_CHI_SQUARED),
    "dnt": _ordered("noncentral t", 3, continuous.NONCENTRAL_STUDENT),
    "dpar": _ordered("Pareto", 2, continuous.PARETO, moving=True),
    "dunif": _ordered("uniform", 2, continuous.UNIFORM, moving=True),
    "dweib": _ordered("Weibull", 2, continuous.WEIBULL),
    "dbern": _ordered("binomial", 1, discrete.BERNOULLI),
    "dbin": _ordered("binomial", 2, discrete.BINOMIAL, moving=True),
    "dhyper": _ordered("hypergeometric", 4, discrete.HYPERGEOMETRIC, moving=True),
    "dnegbin": _ordered("negative binomial", 2, discrete.NEGATIVE_BINOMIAL),
    "dpois": _ordered("Poisson", 1, discrete.POISSON),
    "dcat": Distribution("categorical", Categorical, (1,), True, single=_point(1, _usable)),
    "dinterval": _point(2, interval, "interval")._replace(ranks=(0, 1)),
    "dround": _point(2, rounded),
    "dmnorm": _vector("normal", MultivariateNormal, (1, 2), _NORMAL),
    "dmnormvar": _vector("normal", partial(MultivariateNormal, covariance=True), (1, 2), _BY_VARIANCE),
    "dmt": _vector(
        "t", lambda mu, tau, k: MultivariateStudent(MultivariateNormal(mu, tau), k), (1, 2, 0), _STUDENT
    ),
    "ddirch": _vector("Dirichlet", Dirichlet, (1,), _point(1, _usable)),
    "dmulti": _vector(
        "multinomial", Multinomial, (1, 0), _point(2, lambda w, n: _usable(w) * only(discrete.is_count(n), n))
    ),
    "dsample": Distribution(
        "sample", Sample, (1, 0), True, 1, single=_point(2, lambda w, n: _usable(w) * only(n * n == n, n))
    ),
    "dwish": Distribution(
        "Wishart",
        Wishart,
        (2, 0),
        rank=2,
        single=_ordered("gamma", 2, lambda rate, k: Scalar(continuous.GAMMA, k / 2, rate / 2)),
    ),
}
_ALIASES = {
    "dbinom": "dbin",
    "dchisq": "dchisqr",
    "ddirich": "ddirch",
    "dggamma": "dgen.gamma",
    "dmnorm.vcov": "dmnormvar",
    "dmultinom": "dmulti",
    "dnbinom": "dnegbin",
    "dweibull": "dweib",
}
DISTRIBUTIONS |= {alias: DISTRIBUTIONS[name] for alias, name in _ALIASES.items()}

# These take any number of arguments. Their one parameter is the value of the function of the same name.
SUMS = dict.fromkeys(("dsum", "sum"), _point(1, lambda total: total))
IMPROPER = {
    "dflat": "Give a wide proper prior, such as dnorm(0, 1.0E-6)",
    "drw1": "Write the walk out, as x[t] ~ dnorm(x[t-1], tau) from a proper x[1]",
}
