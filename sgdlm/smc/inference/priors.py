"""Priors on bounded parameters, and the unbounded coordinates in which a chain walks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats

Values = dict[str, Any]  # a float or an array for each parameter


@checked
@dataclass(frozen=True)
class Prior:
    """A joint prior: its log density at a dict of values, and (low, high) for each bounded parameter."""

    log_density: Callable[[Values], float]
    bounds: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)

    @staticmethod
    def independent(laws: Mapping[str, Any]) -> "Prior":
        """From frozen SciPy distributions."""
        for name, law in laws.items():
            if not (hasattr(law, "logpdf") and hasattr(law, "support")):
                raise InputError(f"the prior of {name} has no density. Give one like scipy.stats.norm(0, 1).")
        return Prior(partial(_sum_of_logs, laws), {name: law.support() for name, law in laws.items()})


def _sum_of_logs(laws: Mapping[str, Any], values: Values) -> float:
    return float(sum(np.sum(law.logpdf(values[name])) for name, law in laws.items()))


class Coordinates:
    """One real number per scalar: the log of its distance from a single bound, or a logit between two."""

    def __init__(self, bounds: Mapping[str, tuple[Any, Any]], start: Mapping[str, Any]) -> None:
        if unknown := set(bounds) - set(start):
            raise InputError(f"{unknown.pop()} has no starting value. Add it to `start`.")
        self._shapes = {name: np.shape(value) for name, value in start.items()}
        self._bounds: list[tuple[float, float]] = []
        origin = []
        for name, value in start.items():
            for x, low, high in np.broadcast(value, *bounds.get(name, (-math.inf, math.inf))):
                if not low < x < high:
                    raise InputError(f"{name} starts at {x}. Start it strictly between {low} and {high}.")
                self._bounds.append((low, high))
                origin.append(_unbound(x, low, high))
        self.origin = np.array(origin, dtype=float)

    def values(self, point: Floats) -> tuple[Values, float]:
        """The parameters, and the log Jacobian: -inf where rounding has put one on its bound."""
        scalars, log_jacobian = [], 0.0
        for z, (low, high) in zip(point, self._bounds, strict=True):
            x, log_slope = _bound(z, low, high)
            scalars.append(float(x))
            log_jacobian += log_slope if low < x < high else -math.inf
        rest = iter(scalars)
        values = {
            name: np.fromiter(rest, float, math.prod(shape)).reshape(shape) if shape else next(rest)
            for name, shape in self._shapes.items()
        }
        return values, log_jacobian


def _unbound(x: float, low: float, high: float) -> float:
    if math.isfinite(low) and math.isfinite(high):
        return logit((x - low) / (high - low))
    return math.log(min(x - low, high - x)) if math.isfinite(low) or math.isfinite(high) else x


def _bound(z: float, low: float, high: float) -> tuple[float, float]:
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * expit(z), math.log(high - low) + log_expit(z) + log_expit(-z)
    if not (math.isfinite(low) or math.isfinite(high)):
        return z, 0.0
    distance = math.exp(z) if z < 700 else math.inf
    return low + distance if math.isfinite(low) else high - distance, z
