"""The normal law's relatives for vectors and matrices, and vectors that are partly observed."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, gammaln

from sgdlm.smc.bugs.laws import TINY, Law
from sgdlm.smc.bugs.matrices import (
    cholesky,
    every_cell,
    inverse,
    log_determinant,
    only,
    solve_transposed,
    times,
)
from sgdlm.smc.bugs.normal_kernels import standard_normals


class Divisible(Law):
    """A vector's law with simple marginals and conditionals. `seen` marks the cells that are observed."""

    def marginal(self, seen: np.ndarray) -> Law:
        raise NotImplementedError

    def draw_unseen(self, rng: Generator, count: int, seen: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Draw the other cells, given that the seen ones are x."""
        raise NotImplementedError


class Completed(Law):
    """The whole vector, given its seen cells."""

    def __init__(self, law: Divisible, seen: np.ndarray, x: np.ndarray) -> None:
        self._law, self._seen, self._x = law, seen, x

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        whole = np.empty((len(self._seen), count))
        whole[self._seen] = self._x
        whole[~self._seen] = self._law.draw_unseen(rng, count, self._seen, self._x)
        return whole

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return self._law.log_density(x) - self._law.marginal(self._seen).log_density(self._x)

    def support(self) -> tuple[Any, Any]:
        return self._law.support()


def scored(valid: np.ndarray, x: np.ndarray, possible: np.ndarray, density: np.ndarray) -> np.ndarray:
    return np.where(valid & every_cell(~np.isnan(x)), np.where(possible, density, -math.inf), np.nan)


class MultivariateNormal(Divisible):
    def __init__(self, mean: np.ndarray, spread: np.ndarray, covariance: bool = False) -> None:
        self.mean = only(every_cell(np.isfinite(mean)), mean)
        self._spread, self._covariance = spread, covariance

    @cached_property
    def precision(self) -> np.ndarray:
        return inverse(self._spread) if self._covariance else self._spread

    @cached_property
    def _root(self) -> np.ndarray:
        return cholesky(self.precision)

    def offsets(self, rng: Generator, count: int) -> np.ndarray:
        return solve_transposed(self._root, standard_normals(rng, len(self.mean) * count).reshape(-1, count))

    def squares(self, x: np.ndarray) -> np.ndarray:
        return np.square(times(self._root.swapaxes(0, 1), x - self.mean)).sum(axis=0)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        return self.mean + self.offsets(rng, count)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return (log_determinant(self._root) - self.squares(x) - len(self.mean) * math.log(math.tau)) / 2

    def marginal(self, seen: np.ndarray) -> "MultivariateNormal":
        covariance = self._spread if self._covariance else inverse(self._spread)
        return MultivariateNormal(self.mean[seen], covariance[seen][:, seen] + 0 * self._root[0, 0], True)

    def given(self, seen: np.ndarray, x: np.ndarray) -> "MultivariateNormal":
        rows = self.precision[~seen] + 0 * self._root[0, 0]  # NaN unless the whole matrix is valid
        pull = times(inverse(rows[:, ~seen]), times(rows[:, seen], x - self.mean[seen]))
        return MultivariateNormal(self.mean[~seen] - pull, rows[:, ~seen])

    def draw_unseen(self, rng: Generator, count: int, seen: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.given(seen, x).draw(rng, count)


class MultivariateStudent(Divisible):
    def __init__(self, normal: MultivariateNormal, k: np.ndarray) -> None:
        self._normal, self._k = normal, only((k > 0) & (k < math.inf), k)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        return _student_draws(rng, count, self._normal, self._k, self._k)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        k, half = self._k, len(x) / 2
        front = gammaln(half) - betaln(k / 2, half) - half * np.log(k * math.pi)
        return (
            front
            + log_determinant(self._normal._root) / 2
            - (k / 2 + half) * np.log1p(self._normal.squares(x) / k)
        )

    def marginal(self, seen: np.ndarray) -> Law:
        return MultivariateStudent(self._normal.marginal(seen), self._k)

    def draw_unseen(self, rng: Generator, count: int, seen: np.ndarray, x: np.ndarray) -> np.ndarray:
        squares = self._k + self._normal.marginal(seen).squares(x)
        return _student_draws(rng, count, self._normal.given(seen, x), self._k + len(x), squares)


def _student_draws(
    rng: Generator, count: int, normal: MultivariateNormal, k: Any, squares: Any
) -> np.ndarray:
    chi_squared = np.maximum(2 * rng.standard_gamma(k / 2, count), TINY)
    return normal.mean + normal.offsets(rng, count) * np.sqrt(squares / chi_squared)


class Wishart(Law):
    """The Wishart law whose mean is k times the inverse of `rate`."""

    def __init__(self, rate: np.ndarray, k: np.ndarray) -> None:
        self._rate, self._root = rate, cholesky(rate)
        self._k = only((k > len(rate) - 1) & (k < math.inf), k)
        self._shapes = (self._k - np.arange(len(rate))[:, None]) / 2

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        size = len(self._root)
        bartlett = rng.standard_normal((size, size, count)) * np.tri(size, k=-1)[..., None]
        bartlett[np.diag_indices(size)] = np.sqrt(2 * rng.standard_gamma(self._shapes, (size, count)))
        root = solve_transposed(self._root, bartlett)
        return np.einsum("ik...,jk...->ij...", root, root)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        size, k, own = len(x), self._k, log_determinant(cholesky(x))
        front = k / 2 * (log_determinant(self._root) - size * math.log(2)) - gammaln(self._shapes).sum(axis=0)
        rest = (
            (k - size - 1) * own
            - (self._rate * x).sum(axis=(0, 1))
            - size * (size - 1) / 2 * math.log(math.pi)
        )
        return scored(~np.isnan(front), x, ~np.isnan(own), front + rest / 2)

    def support(self) -> tuple[Any, Any]:
        return np.where(np.eye(len(self._root)), 0, -math.inf)[..., None], math.inf
