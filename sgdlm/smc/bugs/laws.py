"""Distributions with their parameters filled in, particles last.

A particle whose parameters are invalid gets NaN, in draws and densities; the other particles do not notice.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sgdlm.errors import InputError
from sgdlm.smc.bugs.expressions import Shape
from sgdlm.smc.bugs.matrices import every_cell, only, particles_first, select, subset
from sgdlm.smc.bugs.normal_kernels import log_densities, scale_and_shift, standard_normals
from sgdlm.smc.bugs.tails import mirror, trusted

TINY, HUGE = 1e-300, 1e300


class Law:
    def draw(self, rng: Generator, count: int) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def support(self) -> tuple[Any, Any]:
        return -math.inf, math.inf


class Ordered(Law):
    """A scalar law with what truncation needs."""

    discrete = False
    least_level = -math.inf  # Tails below this have no right digits.

    def tail(self, upper: bool, x: np.ndarray) -> np.ndarray:
        """log P(X > x) if `upper`, and else log P(X ≤ x)."""
        raise NotImplementedError

    def invert(self, upper: bool, level: np.ndarray) -> np.ndarray:
        """Return the x whose log tail is `level`, or NaN where it must be searched for."""
        raise NotImplementedError

    def take(self, keep: np.ndarray) -> "Ordered":
        """Return the law of the particles that `keep` marks."""
        raise NotImplementedError

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Move x off the ends of the support, to which draws of vague laws round."""
        if self.discrete:
            return x
        low, high = self.support()
        return np.clip(x, np.maximum(low + TINY, -HUGE), np.nextafter(np.minimum(high, HUGE), low))


class Normal(Ordered):
    def __init__(self, mean: np.ndarray, precision: np.ndarray) -> None:
        self.mean, self.precision = mean, precision

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        x = np.empty(count)
        scale_and_shift(standard_normals(rng, count), self.mean, self.precision, x)
        return x

    def log_density(self, x: np.ndarray) -> np.ndarray:
        density = np.empty(max(len(x), len(self.mean), len(self.precision)))
        log_densities(x, self.mean, self.precision, np.log(self.precision), density)
        return density

    def _scale(self) -> np.ndarray:
        valid = (self.precision > 0) & np.isfinite(self.mean)
        return only(valid, 1 / np.sqrt(np.minimum(self.precision, HUGE)))

    def tail(self, upper: bool, x: np.ndarray) -> np.ndarray:
        z = mirror(upper, (x - self.mean) / self._scale())
        return np.minimum(z, 0) if np.isinf(x).all() else special.log_ndtr(z)

    def invert(self, upper: bool, level: np.ndarray) -> np.ndarray:
        return self.mean + mirror(upper, special.ndtri_exp(level)) * self._scale()

    def take(self, keep: np.ndarray) -> Ordered:
        return Normal(subset(self.mean, keep), subset(self.precision, keep))


def xlogy(x: Any, y: np.ndarray, log: np.ufunc = np.log) -> np.ndarray:
    """Return x log y as SciPy does, but faster: the log is vectorised, and taken once if y is shared."""
    return only(np.not_equal(x, 0), x * log(y), 0)


class Form(NamedTuple):
    """A family's formulas. Each ends with the parameters, and may count on their being valid."""

    valid: Callable[..., Any]
    support: Callable[..., tuple[Any, Any]]
    log_density: Callable[..., np.ndarray]  # (x, ...), within the support
    draw: Callable[..., np.ndarray]  # (rng, count, ...)
    tail: Callable[..., np.ndarray]  # (upper, x, ...), within the support
    invert: Callable[..., np.ndarray] | None = None  # (upper, level, ...)
    discrete: bool = False
    least_level: float = -math.inf


class Scalar(Ordered):
    def __init__(self, form: Form, *parameters: np.ndarray) -> None:
        self._form, self._given = form, parameters
        self.discrete, self.least_level = form.discrete, form.least_level
        self._valid = form.valid(*parameters) & np.isfinite(reduce(np.add, parameters))
        # NumPy's generators refuse all particles for the sake of one, but they accept ones.
        self._parameters = [only(self._valid, each, 1.0) for each in parameters]

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        x = self._form.draw(rng, count, *self._parameters).astype(float, copy=False)
        return only(self._valid, self.inside(x))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        low, high = self.support()
        outside = (x < low) | (x > high) | np.isinf(x) | (self.discrete and x > np.floor(x))
        density = only(~outside, self._form.log_density(x, *self._parameters), -math.inf)
        return only(self._valid, only(~np.isnan(x), density))

    def support(self) -> tuple[Any, Any]:
        return self._form.support(*self._parameters)

    def tail(self, upper: bool, x: np.ndarray) -> np.ndarray:
        x, (low, high) = np.floor(x) if self.discrete else x, self.support()
        before, after = x < low if self.discrete else x <= low, x >= high
        level = np.where(after if upper else before, -math.inf, 0.0)
        if not (settled := before | after).all():
            level = np.where(settled, level, self._form.tail(upper, x, *self._parameters))
        return np.where(self._valid & ~np.isnan(x), level, np.nan)

    def invert(self, upper: bool, level: np.ndarray) -> np.ndarray:
        if self._form.invert is None:
            return level * np.nan
        return only(self._valid, self._form.invert(upper, level, *self._parameters))

    def take(self, keep: np.ndarray) -> Ordered:
        return Scalar(self._form, *(subset(each, keep) for each in self._given))


def total_weight(weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=0)
    return only((weights.min(axis=0) >= 0) & (total > 0) & (total < math.inf), total)


class Categorical(Law):
    def __init__(self, weights: np.ndarray, first: int = 1) -> None:
        self._weights, self._total, self._first = weights, total_weight(weights), first

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        level = rng.random(count) * self._total
        x = self._first + 0 * level  # NaN where the weights are invalid
        if len(self._total) == 1:
            return x + self._weights[:-1, 0].cumsum().searchsorted(level, "right")
        for weight in self._weights[:-1]:
            level -= weight
            x += level >= 0
        return x

    def log_density(self, x: np.ndarray) -> np.ndarray:
        weight = select((0,), self._weights, x + (1 - self._first))
        return only(~np.isnan(x), np.log(only(~np.isnan(weight), weight, 0) / self._total))

    def support(self) -> tuple[Any, Any]:
        return self._first, self._first + len(self._weights) - 1


class Point(Law):
    """A function of the parents written with ~. Observed, it keeps the particles that agree."""

    def __init__(self, value: np.ndarray) -> None:
        self._value = only(every_cell(np.isfinite(value)), value)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        return np.broadcast_to(self._value, (*self._value.shape[:-1], count)).copy()

    def log_density(self, x: np.ndarray) -> np.ndarray:
        gap = abs(x - self._value)
        return only(every_cell(~np.isnan(gap)), np.log(1.0 * every_cell(gap <= 1e-14 * abs(self._value))))

    def support(self) -> tuple[Any, Any]:
        return self._value, self._value


class UserLaw(Ordered):
    """A user's law. `make` takes particles first, and returns something like a frozen SciPy law."""

    def __init__(self, name: str, make: Callable[..., Any], shape: Shape, *parameters: np.ndarray) -> None:
        self._name, self._make, self._shape, self._parameters = name, make, shape, parameters
        self._count = max((each.shape[-1] for each in parameters), default=1)
        self.frozen = make(*(particles_first(each, self._count) for each in parameters))
        self.discrete = hasattr(self.frozen, "logpmf")

    def _call(self, method: str, *x: Any, **options: Any) -> np.ndarray:
        if not hasattr(self.frozen, method):
            raise InputError(f"the distribution {self._name} lacks `{method}`, which this needs. Define it.")
        return np.asarray(getattr(self.frozen, method)(*x, **options), dtype=float)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        # SciPy shows invalid parameters by a support of NaN, and would refuse to draw for any particle.
        valid = np.ones(count, bool)
        for each in (*self._parameters, np.atleast_1d(self.support()[0])):
            valid &= every_cell(~np.isnan(each))
        if not valid.all():
            x = np.full((*self._shape, count), np.nan)
            if valid.any():
                x[..., valid] = self.take(valid).draw(rng, int(valid.sum()))
            return x
        size = (count, *self._shape)
        if (draws := self._call("rvs", size=size, random_state=rng)).shape != size:
            raise InputError(f"the distribution {self._name} drew shape {draws.shape}. Give {size}.")
        return np.moveaxis(draws, 0, -1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        density = self._call("logpmf" if self.discrete else "logpdf", np.moveaxis(x, -1, 0))
        return density.reshape(len(density), -1).sum(axis=1)

    def support(self) -> tuple[Any, Any]:
        if not hasattr(self.frozen, "support"):
            return super().support()
        low, high = (
            np.moveaxis(end, 0, -1) if np.shape(end)[:1] == (self._count,) else np.asarray(end)[..., None]
            for end in self.frozen.support()
        )
        return low, high

    def tail(self, upper: bool, x: np.ndarray) -> np.ndarray:
        name = "sf" if upper else "cdf"
        return (
            self._call("log" + name, x) if hasattr(self.frozen, "log" + name) else np.log(self._call(name, x))
        )

    def invert(self, upper: bool, level: np.ndarray) -> np.ndarray:
        name = "isf" if upper else "ppf"
        return self._call(name, trusted(level)) if hasattr(self.frozen, name) else level * np.nan

    def take(self, keep: np.ndarray) -> Ordered:
        return UserLaw(self._name, self._make, self._shape, *(subset(p, keep) for p in self._parameters))
