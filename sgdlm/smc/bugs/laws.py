"""Distributions with their parameters filled in, particles last. Invalid parameters give NaN."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, xlogy
from scipy.stats import norm

from sgdlm.errors import InputError
from sgdlm.smc.bugs.expressions import Shape
from sgdlm.smc.bugs.functions import on_matrices, particles_first
from sgdlm.smc.bugs.noise import standard_normals
from sgdlm.smc.bugs.normal_kernels import log_densities, scale_and_shift


class Law:
    def draw(self, rng: Generator, count: int) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def support(self) -> tuple[Any, Any]:
        return -math.inf, math.inf

    def call(self, method: str, *x: Any) -> Any:
        """SciPy's cdf, sf, ppf or isf, which truncation needs."""
        raise NotImplementedError


class Scipy(Law):
    """Freezing a SciPy distribution is slow, so its arguments are passed on each call."""

    def __init__(self, family: Any, *shapes: Any, **placing: Any) -> None:
        self._family, self._shapes, self._placing = family, shapes, placing

    def call(self, method: str, *x: Any, **options: Any) -> Any:
        return getattr(self._family, method)(*x, *self._shapes, **self._placing, **options)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        try:
            return self.call("rvs", size=count, random_state=rng).astype(float)
        except (ValueError, OverflowError):
            return np.full(count, np.nan)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return self.call("logpmf" if hasattr(self._family, "logpmf") else "logpdf", x)

    def support(self) -> tuple[Any, Any]:
        return self.call("support")


def whole(n: np.ndarray) -> np.ndarray:
    """As integers, with the invalid count -1 for a fraction."""
    return np.where(n == np.floor(n), n, -1).astype(int)


class Normal(Law):
    def __init__(self, mean: np.ndarray, precision: np.ndarray) -> None:
        self.mean, self.precision = mean, precision

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        x = np.empty(count)
        scale_and_shift(standard_normals(rng, count), self.mean, self.precision, x)
        return x

    def log_density(self, x: np.ndarray) -> np.ndarray:
        density = np.empty(np.broadcast(x, self.mean, self.precision).size)
        log_densities(x, self.mean, self.precision, np.log(self.precision), density)
        return density

    def call(self, method: str, *x: Any) -> Any:
        return getattr(norm, method)(*x, self.mean, self.precision**-0.5)


class MultivariateNormal(Law):
    def __init__(self, mean: np.ndarray, precision: np.ndarray) -> None:
        self.mean, self.precision = mean, precision

    def _root(self) -> np.ndarray:
        lopsided = abs(self.precision - self.precision.swapaxes(0, 1)).max(axis=(0, 1))
        symmetric = lopsided <= 1e-6 * abs(self.precision).max(axis=(0, 1))
        return np.where(symmetric, on_matrices(np.linalg.cholesky, self.precision), np.nan)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        noise = standard_normals(rng, len(self.mean) * count).astype(float).reshape(-1, count)
        return self.mean + np.einsum("ji...,j...->i...", on_matrices(np.linalg.inv, self._root()), noise)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        root = self._root()
        squares = np.square(np.einsum("ji...,j...->i...", root, x - self.mean)).sum(axis=0)
        return np.log(root.diagonal()).sum(axis=-1) - 0.5 * (squares + len(root) * math.log(math.tau))


def _shares(weights: np.ndarray) -> np.ndarray:
    return np.where((weights >= 0).all(axis=0), weights / weights.sum(axis=0), np.nan)


class Categorical(Law):
    def __init__(self, weights: np.ndarray) -> None:
        self._shares = _shares(weights)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        sums = self._shares.cumsum(axis=0)
        return np.where(np.isnan(sums[-1]), np.nan, 1 + (sums <= rng.random(count) * sums[-1]).sum(axis=0))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.log((self._shares * (x == np.arange(1, len(self._shares) + 1)[:, None])).sum(axis=0))

    def support(self) -> tuple[Any, Any]:
        return 1, len(self._shares)


class Multinomial(Law):
    def __init__(self, weights: np.ndarray, trials: np.ndarray) -> None:
        self._trials = whole(trials)
        self._shares = np.where(self._trials >= 0, _shares(weights), np.nan)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        if np.isnan(self._shares).any():
            return np.full((len(self._shares), count), np.nan)
        return rng.multinomial(self._trials, self._shares.T, size=count).T.astype(float)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        possible = (whole(x) >= 0).all(axis=0) & (x.sum(axis=0) == self._trials)
        density = gammaln(self._trials + 1) + (xlogy(x, self._shares) - gammaln(x + 1)).sum(axis=0)
        return np.where(possible | np.isnan(self._shares[0]), density, -np.inf)


class Interval(Law):
    """How many of the cut-points lie below a value."""

    def __init__(self, value: np.ndarray, cuts: np.ndarray) -> None:
        valid = ~np.isnan(value + cuts[0]) & (np.diff(cuts, axis=0) >= 0).all(axis=0)
        self._index = np.where(valid, (cuts < value).sum(axis=0), np.nan)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        return np.broadcast_to(self._index, count)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self._index), np.nan, np.where(x == self._index, 0, -np.inf))


class Truncated(Law):
    """Both bounds are included. Draws invert the distribution function."""

    def __init__(self, law: Law, low: np.ndarray, high: np.ndarray, discrete: bool) -> None:
        self._law, self._high = law, np.floor(high) if discrete else high
        self._low = np.ceil(low) if discrete else low
        below = self._low - discrete
        # In the upper tail, only the survival function keeps its digits.
        self._upper = law.call("cdf", below) > 0.5
        self._start = np.where(self._upper, law.call("sf", high), law.call("cdf", below))
        mass = np.where(self._upper, law.call("sf", below), law.call("cdf", high)) - self._start
        self._mass = np.where(mass > 0, mass, np.nan)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        level = self._start + self._mass * rng.random(count)
        x = self._law.call("isf" if self._upper.all() else "ppf", level)
        if self._upper.any() and not self._upper.all():
            x = np.where(self._upper, self._law.call("isf", level), x)
        return np.clip(x, self._low, self._high)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        inside = (self._low <= x) & (x <= self._high)
        return np.where(inside, self._law.log_density(x), -np.inf) - np.log(self._mass)

    def support(self) -> tuple[Any, Any]:
        low, high = self._law.support()
        return np.maximum(low, self._low), np.minimum(high, self._high)


class UserLaw(Law):
    """`make` sees particles first, and gives something like a frozen SciPy distribution."""

    def __init__(self, name: str, make: Callable[..., Any], shape: Shape, *parameters: np.ndarray) -> None:
        count = max((each.shape[-1] for each in parameters), default=1)
        self._name, self._shape = name, shape
        self.frozen = make(*(particles_first(each, count) for each in parameters))

    def call(self, method: str, *x: Any, **options: Any) -> Any:
        if not hasattr(self.frozen, method):
            raise InputError(f"the distribution {self._name} lacks `{method}`, which this needs. Define it.")
        return getattr(self.frozen, method)(*x, **options)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        size = (count, *self._shape)
        draws = np.asarray(self.call("rvs", size=size, random_state=rng), dtype=float)
        if draws.shape != size:
            raise InputError(f"the distribution {self._name} drew shape {draws.shape}. Give {size}.")
        return np.moveaxis(draws, 0, -1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        density = self.call("logpmf" if hasattr(self.frozen, "logpmf") else "logpdf", np.moveaxis(x, -1, 0))
        return density.reshape(len(density), -1).sum(axis=1)

    def support(self) -> tuple[Any, Any]:
        return self.frozen.support() if hasattr(self.frozen, "support") else super().support()
