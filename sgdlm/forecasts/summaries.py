"""What the store keeps of a day's forecast draws.

Without factors, a nearly singular I−Γ gives a wild draw now and then. With them, heavy tails still make
sample moments noisy. So every moment that the package reports is of *clipped* draws: each series' are held
within twice the distance between its 1% and 99% quantiles of its median, nine standard deviations if normal.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky

from sgdlm.compiling import compiled
from sgdlm.engines.samples.batch import GRID
from sgdlm.engines.samples.exact import rounded_sum
from sgdlm.engines.samples.questions import ClippedSums, OutcomeRanks, Products
from sgdlm.engines.samples.request import View
from sgdlm.engines.samples.sample import Sample
from sgdlm.errors import NumericalError
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import Marginals
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.wording import OVERFLOW

_CLIP_WIDTHS = 2.0
_CLIP_COLUMNS = [PROBABILITIES.index(probability) for probability in (0.01, 0.5, 0.99)]


def quantiles_of(sample: Sample, view: View, probabilities: Sequence[float] = PROBABILITIES) -> np.ndarray:
    """Return quantiles (rows, probabilities). A new draw falls below rank p(n + 1) with probability p."""
    ranks, places, shares = _ranks_around(tuple(probabilities), sample.count, view)
    statistics = np.ascontiguousarray(sample.order_statistics(view, ranks))
    quantiles = np.empty((len(statistics), len(shares)), statistics.dtype)
    _interpolate(statistics, places, shares, quantiles)
    return quantiles


@lru_cache(maxsize=16)
def _ranks_around(
    probabilities: tuple[float, ...], count: int, view: View
) -> tuple[Integers, np.ndarray, np.ndarray]:
    """Return the ranks to fetch; the place among them of the one below each quantile; and how far above."""
    rank = np.clip(np.array(probabilities) * (count + 1) - 1, 0, count - 1)
    below = np.minimum(rank.astype(int), count - 2)
    ranks = np.union1d(below, below + 1)
    places = np.searchsorted(ranks, below).astype(np.uint32)  # Unsigned indices need no test for a sign.
    return ranks, places, (rank - below).astype(view.dtype)


@compiled
def _interpolate(
    statistics: np.ndarray, places: np.ndarray, shares: np.ndarray, quantiles: np.ndarray
) -> None:
    for row in range(len(statistics)):
        for column in range(len(places)):
            low, high = statistics[row, places[column]], statistics[row, places[column] + 1]
            quantiles[row, column] = low + (high - low) * shares[column]


def clip_limits(quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds that draws are held within, from their quantiles (..., PROBABILITIES)."""
    low, median, high = (quantiles[..., column] for column in _CLIP_COLUMNS)
    with np.errstate(over="ignore", invalid="ignore"):
        reach = _CLIP_WIDTHS * (high - low)
        return median - reach, median + reach


def marginals_of(sample: Sample, view: View) -> Marginals:
    quantiles = quantiles_of(sample, view)
    low, high = clip_limits(quantiles)
    sums = np.ascontiguousarray(rounded_sum(sample.ask(ClippedSums(view, low, high))))
    mean, sd = np.empty(len(low), np.float32), np.empty(len(low), np.float32)
    _moments(sums, sample.count, low, high, quantiles, mean, sd)
    return Marginals(mean, sd, quantiles)


@compiled
def _moments(
    sums: Floats, count: int, low: Singles, high: Singles, quantiles: Singles, mean: Singles, sd: Singles
) -> None:
    """Fill in `mean` and `sd`, from the `Batch.clipped_sums` (2, rows) of `count` draws."""
    for row in range(len(mean)):
        first, second = sums[0, row], sums[1, row]
        mean[row] = np.float32(0.5) * (low[row] + high[row]) + first / count
        finite = True
        for column in range(quantiles.shape[1]):
            finite &= np.isfinite(quantiles[row, column])
        sd[row] = np.sqrt(abs(second - first * first / count) / (count - 1)) if finite else np.nan


def transforms_of(sample: Sample, observed: Floats | Singles, averaged: Flags) -> tuple[Floats, float]:
    """Return the probability integral transform of each series' first day, and of the `averaged` ones' mean.

    It is the outcome's rank among the draws, so never exactly 0 or 1; and NaN where the outcome is missing.
    """
    averaged = averaged & ~np.isnan(observed)
    outcome = np.empty(len(observed) + 1, np.float32)
    outcome[:-1], outcome[-1] = observed, observed[averaged].sum() if np.count_nonzero(averaged) else np.nan
    shares = (sample.ask(OutcomeRanks(outcome, averaged)) + 0.5) / (sample.count + 1)
    shares[np.isnan(outcome)] = np.nan
    return shares[:-1], shares[-1]


def first_day_limits(sample: Sample) -> tuple[Singles, Singles]:
    low, high = clip_limits(quantiles_of(sample, View.DAYS)[: sample.series])
    if not np.isfinite([low, high]).all():
        raise NumericalError(OVERFLOW)
    return low, high


def clipped_covariance(low: Singles, high: Singles, sample: Sample) -> Floats:
    """Return the positive definite covariance of the first day's draws, clipped to these bounds."""
    products = sample.ask(Products(low, high))
    sums, unit = products[-1, :-1].astype(float), (high.astype(float) - low) / (2 * GRID)
    matrix = np.outer(sums, sums)
    matrix /= -sample.count
    matrix += products[:-1, :-1]
    matrix *= np.outer(unit, unit)
    matrix /= sample.count - 1
    try:
        cholesky(matrix)
    except ValueError:
        raise NumericalError("the draws' covariance is not positive definite. Ask for more draws.") from None
    return matrix
