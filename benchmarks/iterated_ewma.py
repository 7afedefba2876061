"""The combined iterated EWMA of Johansson, Ogut, Pelger, Schmelzer and Boyd (2023), a day at a time.

Their package holds every expert's matrices for all days, some 30 GB for 400 series. This holds one day's.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh
from scipy.linalg.lapack import dtrtri
from scipy.optimize import minimize

from sgdlm.model.arrays import Floats

# Half-lives in days, of the volatilities and of the correlations.
LARGE_UNIVERSE = (63, 125), (125, 250), (250, 500), (500, 1000)
QUICK_VOLATILITY = (5, 250), (10, 500), (21, 500), (63, 500), (250, 1000)
FIRST_DAYS = 63  # before volatilities are used
_FIRST_EM_STEPS = 5


class Recipe(NamedTuple):
    pairs: tuple[tuple[int, int], ...] = LARGE_UNIVERSE
    rank: int = 0  # of the factor model; 0 for none
    shrinkage: float = 1.0  # the factor model's share of the result
    each_expert: bool = False  # regularise before combining, where the paper does so after
    clip: float | None = None  # in deviations
    window: int = 10  # days whose likelihood sets the weights


class _Regulariser:
    """Shrinks toward factors fitted by EM. A day changes little, so one step from the last fit will do."""

    def __init__(self, recipe: Recipe) -> None:
        self._rank, self._shrinkage = recipe.rank, recipe.shrinkage
        self._fit: tuple[Floats, Floats] | None = None

    def __call__(self, covariance: Floats) -> Floats:
        if not self._rank:
            return covariance
        scale = np.outer(sd := np.sqrt(covariance.diagonal()), sd)
        correlation = covariance / scale
        if self._fit:
            loadings, own = _em_step(correlation, *self._fit)
        else:
            values, vectors = eigh(correlation, subset_by_index=(len(sd) - self._rank, len(sd) - 1))
            loadings, own = vectors * np.sqrt(values), 1 - vectors**2 @ values
            for _ in range(_FIRST_EM_STEPS):
                loadings, own = _em_step(correlation, loadings, own)
        self._fit = loadings, own
        target = loadings @ loadings.T + np.diag(own)
        return (correlation + self._shrinkage * (target - correlation)) * scale


def _em_step(correlation: Floats, loadings: Floats, own: Floats) -> tuple[Floats, Floats]:
    weighted = loadings / own[:, None]
    uncertainty = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
    regression = weighted @ uncertainty
    cross = correlation @ regression
    loadings = cross @ np.linalg.inv(uncertainty + regression.T @ cross)
    return loadings, 1 - np.vecdot(loadings, cross)


def _expert(returns: Floats, pair: tuple[int, int], clip: float | None, first: int) -> Iterator[Floats]:
    """Yield one iterated EWMA's covariance at each close from row `first`."""
    (quick, slow), limit = 0.5 ** (1 / np.array(pair)), clip or np.inf
    variance, products = np.zeros(returns.shape[1]), np.zeros((returns.shape[1],) * 2)
    for row, today in enumerate(returns):
        squares = np.minimum(today**2, limit**2 * variance) if row > FIRST_DAYS else today**2
        variance += (squares - variance) * (1 - quick) / (1 - quick ** (row + 1))
        if row >= FIRST_DAYS - 1:
            standard = np.clip(today / np.sqrt(variance), -limit, limit)
            products *= slow
            products += np.outer(standard, standard)
        if row >= first:
            scale = np.sqrt(variance / products.diagonal())
            yield products * np.outer(scale, scale)


def _whitener(covariance: Floats) -> Floats:
    """Compute the lower Cholesky factor of the inverse. Reversing the series saves forming that inverse."""
    reversed_root = cholesky(covariance[::-1, ::-1], check_finite=False)
    return np.ascontiguousarray(dtrtri(reversed_root)[0][::-1, ::-1])


def _best_weights(diagonals: Floats, whitened: Floats, start: Floats) -> Floats:
    """Maximise the normal likelihood of a mix of whiteners. Both arrays are (experts, days × series)."""
    gram = whitened @ whitened.T

    def loss(weights: Floats) -> tuple[float, Floats]:
        mixed, pull = weights @ diagonals, gram @ weights
        value, slope = weights @ pull / 2 - np.log(mixed).sum(), pull - diagonals @ (1 / mixed)
        return value / len(mixed), slope / len(mixed)

    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    bounds = [(0, 1)] * len(start)
    return minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=whole, tol=1e-12).x


def covariances(returns: Floats, first: int, recipe: Recipe) -> Iterator[Floats]:
    """Yield the next day's covariance at each close from row `first`, for complete returns (days, series)."""
    start, last = first - recipe.window, _Regulariser(recipe)
    experts = [_expert(returns, pair, recipe.clip, start) for pair in recipe.pairs]
    if recipe.each_expert:
        experts = [map(_Regulariser(recipe), expert) for expert in experts]
    weights = np.full(len(experts), 1 / len(experts))
    recent: deque[Floats] = deque(maxlen=recipe.window)
    for row, matrices in enumerate(zip(*experts, strict=True), start):
        whiteners = np.array([_whitener(matrix) for matrix in matrices])
        if row >= first:
            weights = _best_weights(*np.concatenate(recent, axis=-1), weights)
            root = dtrtri(np.tensordot(weights, whiteners, 1), lower=True)[0]
            yield root.T @ root if recipe.each_expert else last(root.T @ root)
        if row + 1 < len(returns):
            recent.append(np.array([whiteners.diagonal(axis1=1, axis2=2), returns[row + 1] @ whiteners]))
