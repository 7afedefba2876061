"""Priors on bounded parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from sgdlm.arguments import MappingLike, TupleLike, checked
from sgdlm.errors import InputError

Values = dict[str, Any]  # a float or an array for each parameter


@checked
@dataclass(frozen=True)
class Prior:
    """A joint prior for `pmmh`, which then needs a `start` for every parameter.

    Parameters
    ----------
    log_density : callable
        Takes a dict of the parameters, and returns their log density up to a constant.
    bounds : mapping, optional
        (low, high) for each bounded parameter. Either end may be infinite.

    Examples
    --------
    >>> from sgdlm import smc
    >>> prior = smc.Prior(lambda values: -values["a"] - values["b"], {"a": (0, 1), "b": (0, 5)})
    >>> prior.log_density({"a": 0.5, "b": 2})
    -2.5
    """

    log_density: Callable[[Values], float]
    bounds: Mapping[str, TupleLike[tuple[Any, Any]]] = field(default_factory=dict)

    @staticmethod
    def independent(laws: Mapping[str, Any]) -> "Prior":
        """Make the joint prior of independent, frozen SciPy distributions."""
        for name, law in laws.items():
            if not (hasattr(law, "logpdf") and hasattr(law, "support")):
                raise InputError(f"the prior of {name} has no density. Give one like scipy.stats.norm(0, 1).")
        return Prior(partial(_sum_of_logs, laws), {name: law.support() for name, law in laws.items()})


AnyPrior = Prior | MappingLike[Mapping[str, Any]]


def _sum_of_logs(laws: Mapping[str, Any], values: Values) -> float:
    return float(sum(np.sum(law.logpdf(values[name])) for name, law in laws.items()))


def joint_prior(prior: AnyPrior, start: dict[str, Any]) -> tuple[Prior, dict[str, Any]]:
    if isinstance(prior, Prior):
        return prior, start
    if unknown := start.keys() - dict(prior).keys():
        raise InputError(f"{unknown.pop()} has a start but no prior. Add it to `prior`.")
    joint = Prior.independent(prior)
    with np.errstate(all="ignore"):
        medians = {name: usable_start(law.median(), *law.support()) for name, law in prior.items()}
    return joint, medians | start


def volatility_prior(variance: float) -> dict[str, Any]:
    """Return priors for stochastic volatility: the usual daily ones, with mu centred on log `variance`."""
    return {
        "mu": stats.norm(math.log(variance), 3),
        "phi": stats.beta(20, 1.5, loc=-1, scale=2),
        "sigma": stats.halfnorm(),
    }


def usable_start(median: Any, low: Any, high: Any) -> Any:
    """Return the median, or low + 1 where it is too extreme to filter with, as for a vague gamma prior."""
    distance = median - low
    extreme = np.isfinite(low) & (high == math.inf) & ~((distance > 1e-12) & (distance < 1e24))
    return np.where(extreme, low + 1, median)[()]
