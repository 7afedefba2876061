"""Laws of vectors that share a total among their cells, by weights."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, softmax, xlogy

from sgdlm.smc.bugs.continuous_laws import log_gamma_draws
from sgdlm.smc.bugs.discrete_laws import is_count
from sgdlm.smc.bugs.laws import TINY, Law, total_weight
from sgdlm.smc.bugs.matrices import every_cell, only, select
from sgdlm.smc.bugs.vector_laws import Divisible, scored


class _Lumped(Law):
    """The seen cells of a vector with a known total. `law` has one more cell, for all the others."""

    def __init__(self, law: Law, total: Any) -> None:
        self._law, self._total = law, total

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        return self._law.draw(rng, count)[:-1]

    def log_density(self, x: np.ndarray) -> np.ndarray:
        rest = self._total - x.sum(axis=0)
        return self._law.log_density(np.vstack([x + 0 * rest, np.where(abs(rest) < 1e-15, 0, rest)]))


def _lump(weights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.vstack([weights[seen], weights[~seen].sum(axis=0)]) + 0 * total_weight(weights)


def _unseen(weights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the unseen cells' weights. If all are zero there is nothing to share, and ones will do."""
    return weights[~seen] + (weights[~seen].sum(axis=0) == 0) + 0 * total_weight(weights)


class Multinomial(Divisible):
    def __init__(self, weights: np.ndarray, trials: np.ndarray) -> None:
        self._shares, self._trials = weights / total_weight(weights), trials
        self._valid = is_count(trials) & ~np.isnan(self._shares[0])

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        trials, shares = only(self._valid, self._trials, 0), only(self._valid, self._shares, 0)
        return only(self._valid, rng.multinomial(trials.astype(np.int64), shares.T, count).T.astype(float))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        density = gammaln(self._trials + 1) + (xlogy(x, self._shares) - gammaln(x + 1)).sum(axis=0)
        return scored(self._valid, x, every_cell(is_count(x)) & (x.sum(axis=0) == self._trials), density)

    def support(self) -> tuple[Any, Any]:
        return 0.0, self._trials

    def marginal(self, seen: np.ndarray) -> Law:
        return _Lumped(Multinomial(_lump(self._shares, seen), self._trials), self._trials)

    def draw_unseen(self, rng: Generator, count: int, seen: np.ndarray, x: np.ndarray) -> np.ndarray:
        left = only(self._valid, np.maximum(self._trials - x.sum(axis=0), 0))
        return Multinomial(_unseen(self._shares, seen), left).draw(rng, count)


class Dirichlet(Divisible):
    """A cell whose weight is zero is always zero."""

    def __init__(self, weights: np.ndarray) -> None:
        self._total = total_weight(weights)
        self._weights, self._used = weights + 0 * self._total, weights != 0

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        logs = log_gamma_draws(rng, (len(self._weights), count), self._weights)
        return np.maximum(softmax(logs, axis=0), TINY) * self._used

    def log_density(self, x: np.ndarray) -> np.ndarray:
        terms = np.where(self._used, xlogy(self._weights - 1, x) - gammaln(self._weights), 0)
        possible = every_cell(np.where(self._used, x >= 0, x == 0)) & (abs(x.sum(axis=0) - 1) < 1e-6)
        return scored(~np.isnan(self._total), x, possible, gammaln(self._total) + terms.sum(axis=0))

    def support(self) -> tuple[Any, Any]:
        return 0.0, 1.0 * self._used

    def marginal(self, seen: np.ndarray) -> Law:
        return _Lumped(Dirichlet(_lump(self._weights, seen)), 1)

    def draw_unseen(self, rng: Generator, count: int, seen: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.maximum(1 - x.sum(axis=0), 0) * Dirichlet(_unseen(self._weights, seen)).draw(rng, count)


class Sample(Law):
    """Ones in `size` of the cells. As in JAGS, a choice is as likely as the product of its weights."""

    def __init__(self, weights: np.ndarray, size: np.ndarray) -> None:
        self._logs = np.log(weights / total_weight(weights))
        self._valid = (
            is_count(size) & (size <= (self._logs > -math.inf).sum(axis=0)) & ~np.isnan(self._logs[0])
        )
        self._size = only(self._valid, size, 0)
        # Row i, column k: the log sum of the products over all choices of k cells from cell i on.
        self._sums = np.full((len(weights) + 1, int(self._size.max()) + 1, weights.shape[-1]), -math.inf)
        self._sums[:, 0] = 0
        for i in reversed(range(len(weights))):
            self._sums[i, 1:] = np.logaddexp(self._sums[i + 1, 1:], self._logs[i] + self._sums[i + 1, :-1])

    def _sum(self, first: int, size: np.ndarray) -> np.ndarray:
        return select((0,), self._sums[first], size + 1)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        x, left = np.empty((len(self._logs), count)), self._size
        for i in range(len(x)):
            x[i] = rng.random(count) >= np.exp(self._sum(i + 1, left) - self._sum(i, left))
            left = left - x[i]
        return only(self._valid, x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        possible = every_cell((x == 0) | (x == 1)) & (x.sum(axis=0) == self._size)
        return scored(
            self._valid, x, possible, np.where(x == 1, self._logs, 0).sum(axis=0) - self._sum(0, self._size)
        )

    def support(self) -> tuple[Any, Any]:
        return 0.0, 1.0
