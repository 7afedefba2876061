"""What the store keeps of a day's forecast draws.

With cycles in the graph a nearly singular I−Γ gives a wild draw now and then, and moments do not strictly
exist. So every moment that the package reports is of *clipped* draws: each series' are held within twice
the distance between its 1% and 99% quantiles of its median, about nine standard deviations if normal.
"""

import numpy as np

from sgdlm.engines.threads import map_threads
from sgdlm.errors import NumericalError
from sgdlm.io.schema import PROBABILITIES
from sgdlm.model.arrays import Floats, Singles

_CLIP_WIDTHS = 2.0
_CLIP_QUANTILES = (0.01, 0.5, 0.99)
# Rows are summarised in groups of about this many draws, which stay in the cache.
_GROUP_DRAWS = 160_000


def _quantiles(ordered: Singles, probabilities: tuple[float, ...]) -> Singles:
    """(rows, probabilities). At rank p(n + 1), a new draw falls below with probability exactly p."""
    count = ordered.shape[1]
    rank = np.clip(np.array(probabilities) * (count + 1) - 1, 0, count - 1)
    below = np.minimum(rank.astype(int), count - 2)
    low, high = ordered[:, below], ordered[:, below + 1]
    return low + (high - low) * (rank - below).astype(np.float32)


def _limits(ordered: Singles) -> tuple[Singles, Singles]:
    low, median, high = _quantiles(ordered, _CLIP_QUANTILES).T[..., None]
    return median - _CLIP_WIDTHS * (high - low), median + _CLIP_WIDTHS * (high - low)


def _summarise_rows(draws: Singles) -> Singles:
    """(rows, 2 + probabilities): the mean, the standard deviation, then the quantiles."""
    ordered = np.sort(draws, axis=1)
    if not np.isfinite(ordered[:, [0, -1]]).all():
        raise NumericalError("forecast paths overflowed. Shorten the horizon, or use discounts nearer to 1.")
    quantiles = _quantiles(ordered, PROBABILITIES)
    low, high = _limits(ordered)
    for row in np.flatnonzero((ordered[:, :1] < low) | (ordered[:, -1:] > high)):
        ordered[row].clip(low[row, 0], high[row, 0], out=ordered[row])
    mean = ordered.mean(axis=1, keepdims=True)
    ordered -= mean
    return np.column_stack([mean, np.sqrt(np.vecdot(ordered, ordered) / (draws.shape[1] - 1)), quantiles])


def summarise(paths: Singles, threads: int) -> dict[str, Singles]:
    """The store's forecast variables from draws (horizon, m, draws)."""
    horizon, series, draws = paths.shape
    size = max(1, _GROUP_DRAWS // draws)
    groups = [step[start : start + size] for step in paths for start in range(0, series, size)]
    table = np.concatenate(map_threads(_summarise_rows, groups, threads)).reshape(horizon, series, -1)
    return {"forecast_mean": table[..., 0], "forecast_sd": table[..., 1], "forecast_quantile": table[..., 2:]}


def _share_below(draws: Singles, outcome: float) -> float:
    """The outcome's rank among the draws, which is never exactly 0 or 1."""
    return (np.count_nonzero(draws < np.float32(outcome)) + 0.5) / (len(draws) + 1)


def judge(draws: Singles, observed: Floats) -> tuple[Floats, float]:
    """The PIT of each series, and of their average, under one-step draws (m, draws); NaN where missing."""
    seen = ~np.isnan(observed)
    pit = np.full(len(observed), np.nan)
    pit[seen] = [_share_below(draws[j], observed[j]) for j in np.flatnonzero(seen)]
    return pit, _share_below(seen.astype(np.float32) @ draws, observed[seen].sum()) if seen.any() else np.nan
