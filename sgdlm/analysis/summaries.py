"""What the store keeps of a day's forecast draws.

Without factors, a nearly singular I−Γ gives a wild draw now and then. With them, heavy tails still make
sample moments noisy. So every moment that the package reports is of *clipped* draws: each series' are held
within twice the distance between its 1% and 99% quantiles of its median, nine standard deviations if normal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from sgdlm.engines.samples.batch import GRID
from sgdlm.engines.samples.exact import rounded_sum
from sgdlm.engines.samples.questions import ClippedSums, OutcomeRanks, Products
from sgdlm.engines.samples.request import View
from sgdlm.engines.samples.sample import Sample
from sgdlm.errors import NumericalError
from sgdlm.io.schema import PROBABILITIES
from sgdlm.model.arrays import Flags, Floats, Singles
from sgdlm.wording import OVERFLOW

_CLIP_WIDTHS = 2.0
_CLIP_COLUMNS = [PROBABILITIES.index(probability) for probability in (0.01, 0.5, 0.99)]


class Marginals(NamedTuple):
    """Of each row of a view. Where draws overflowed, `sd` is NaN."""

    mean: Singles
    sd: Singles
    quantiles: Singles  # (..., PROBABILITIES)

    def reshape(self, *shape: int) -> "Marginals":
        return Marginals(
            self.mean.reshape(shape),
            self.sd.reshape(shape),
            self.quantiles.reshape(*shape, len(PROBABILITIES)),
        )

    def at(self, index: tuple[int | slice, ...]) -> "Marginals":
        return Marginals(*(values[index] for values in self))


def quantiles_of(sample: Sample, view: View, probabilities: Sequence[float] = PROBABILITIES) -> np.ndarray:
    """(rows, probabilities). At rank p(n + 1), a new draw falls below with probability exactly p."""
    rank = np.clip(np.array(probabilities) * (sample.count + 1) - 1, 0, sample.count - 1)
    below = np.minimum(rank.astype(int), sample.count - 2)
    ranks, places = np.unique([*below, *below + 1], return_inverse=True)
    low, high = np.hsplit(sample.order_statistics(view, ranks)[:, places], 2)
    with np.errstate(over="ignore", invalid="ignore"):
        return low + (high - low) * (rank - below).astype(view.dtype)


def clip_limits(quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that draws are held within, from their (..., PROBABILITIES)."""
    low, median, high = (quantiles[..., column] for column in _CLIP_COLUMNS)
    with np.errstate(over="ignore", invalid="ignore"):
        return median - _CLIP_WIDTHS * (high - low), median + _CLIP_WIDTHS * (high - low)


def marginals_of(sample: Sample, view: View) -> Marginals:
    quantiles = quantiles_of(sample, view)
    low, high = clip_limits(quantiles)
    first, second = rounded_sum(sample.ask(ClippedSums(view, low, high)))
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.float32(0.5) * (low + high) + first / sample.count
        sd = np.sqrt(abs(second - first**2 / sample.count) / (sample.count - 1))
        sd[~np.isfinite(quantiles).all(axis=1)] = np.nan
        return Marginals(mean.astype(np.float32), sd.astype(np.float32), quantiles)


def transforms_of(sample: Sample, observed: Floats | Singles, averaged: Flags) -> tuple[Floats, float]:
    """The probability integral transform of each series' first day, and of the average of those `averaged`.

    It is the outcome's rank among the draws, so never exactly 0 or 1; and NaN where the outcome is missing.
    """
    averaged = averaged & ~np.isnan(observed)
    outcome = np.append(observed, observed[averaged].sum() if averaged.any() else np.nan)
    below = sample.ask(OutcomeRanks(outcome.astype(np.float32), averaged))
    shares = np.where(np.isnan(outcome), np.nan, (below + 0.5) / (sample.count + 1))
    return shares[:-1], shares[-1]


def first_day_limits(sample: Sample) -> tuple[Singles, Singles]:
    low, high = clip_limits(quantiles_of(sample, View.DAYS)[: sample.series])
    if not np.isfinite([low, high]).all():
        raise NumericalError(OVERFLOW)
    return low, high


def clipped_covariance(low: Singles, high: Singles, sample: Sample) -> Floats:
    """Of the first day's draws within these bounds. Symmetric and positive definite."""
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
