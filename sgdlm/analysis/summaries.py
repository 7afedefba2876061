"""What the store keeps of a day's forecast draws.

Without factors, a nearly singular I−Γ gives a wild draw now and then. With them, heavy tails still make
sample moments noisy. So every moment that the package reports is of *clipped* draws: each series' are held
within twice the distance between its 1% and 99% quantiles of its median, nine standard deviations if normal.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.linalg import cholesky

from sgdlm.engines.cpu.quantiles import clipped_moments, make_bins, order_statistics
from sgdlm.engines.threads import map_threads
from sgdlm.errors import NumericalError
from sgdlm.io.schema import PROBABILITIES
from sgdlm.model.arrays import Floats, Singles

_CLIP_WIDTHS = 2.0
_CLIP_COLUMNS = [PROBABILITIES.index(probability) for probability in (0.01, 0.5, 0.99)]
_GROUP_ROWS = 50
_OVERFLOW = "forecast paths overflowed. Shorten the horizon, or use discounts nearer to 1."


def _quantiles(draws: Singles) -> Singles:
    """(rows, PROBABILITIES). At rank p(n + 1), a new draw falls below with probability exactly p."""
    count = draws.shape[1]
    rank = np.clip(np.array(PROBABILITIES) * (count + 1) - 1, 0, count - 1)
    below = np.minimum(rank.astype(int), count - 2)
    ranks, places = np.unique([*below, *below + 1], return_inverse=True)
    values = np.empty((len(draws), len(ranks)), dtype=np.float32)
    order_statistics(draws, ranks, make_bins(count, len(ranks)), values)
    low, high = np.hsplit(values[:, places], 2)
    with np.errstate(invalid="ignore"):  # Overflowed paths are reported by the caller.
        return low + (high - low) * (rank - below).astype(np.float32)


def _limits(quantiles: Singles) -> tuple[Singles, Singles]:
    low, median, high = quantiles[:, _CLIP_COLUMNS].T
    return median - _CLIP_WIDTHS * (high - low), median + _CLIP_WIDTHS * (high - low)


def clip_limits(draws: Floats | Singles) -> tuple[Singles, Singles]:
    """The bounds that each row of (rows, draws) is held within."""
    quantiles = _quantiles(np.ascontiguousarray(draws, dtype=np.float32))
    if not np.isfinite(quantiles).all() or np.isnan(draws).any():
        raise NumericalError(_OVERFLOW)
    return _limits(quantiles)


def clipped_covariance(batches: Iterator[Singles]) -> Floats:
    """Of batches (m, draws), of which the first sets the bounds. Symmetric and positive definite."""
    first = next(batches)
    low, high = (bound[:, None].astype(float) for bound in clip_limits(first))
    count, sums, products = 0, np.zeros(len(first)), np.zeros((len(first), len(first)))
    for batch in chain([first], batches):
        centred = np.clip(batch, low, high)
        centred -= (low + high) / 2
        count += batch.shape[1]
        sums += centred.sum(axis=1)
        products += centred @ centred.T
    products -= np.outer(sums, sums) / count
    matrix = (products + products.T) / (2 * (count - 1))
    try:
        cholesky(matrix)
    except ValueError:
        raise NumericalError("the draws' covariance is not positive definite. Ask for more draws.") from None
    return matrix


def _summarise_rows(draws: Singles) -> Singles:
    """(rows, 2 + PROBABILITIES): the mean, the standard deviation, then the quantiles."""
    draws = np.ascontiguousarray(draws, dtype=np.float32)
    quantiles = _quantiles(draws)
    mean, sd = np.full((2, len(draws)), np.nan, dtype=np.float32)
    if np.isfinite(quantiles).all():
        clipped_moments(draws, *_limits(quantiles), mean, sd)
    if not np.isfinite(sd).all():
        raise NumericalError(_OVERFLOW)
    return np.column_stack([mean, sd, quantiles])


def summarise(paths: Singles, threads: int) -> dict[str, Singles]:
    """The store's forecast variables from draws (horizon, m, draws)."""
    horizon, series, _ = paths.shape
    groups = [step[start : start + _GROUP_ROWS] for step in paths for start in range(0, series, _GROUP_ROWS)]
    table = np.concatenate(map_threads(_summarise_rows, groups, threads)).reshape(horizon, series, -1)
    return {"forecast_mean": table[..., 0], "forecast_sd": table[..., 1], "forecast_quantile": table[..., 2:]}


def _share_below(draws: Singles, outcome: float) -> float:
    """The outcome's rank among the draws, which is never exactly 0 or 1."""
    return (np.count_nonzero(draws < np.float32(outcome)) + 0.5) / (len(draws) + 1)


def transform(draws: Singles, observed: Floats) -> Floats:
    """Each series' probability integral transform under draws (m, draws); NaN where it is missing."""
    return np.array(
        [np.nan if np.isnan(y) else _share_below(row, y) for row, y in zip(draws, observed, strict=True)]
    )


def average_transform(draws: Singles, observed: Floats) -> float:
    """The same for the average of the series that are not missing."""
    seen = ~np.isnan(observed)
    return _share_below(seen.astype(np.float32) @ draws, observed[seen].sum()) if seen.any() else np.nan
