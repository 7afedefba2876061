"""Moves that look like splits which the prices were not adjusted for."""

import numpy as np

from sgdlm.model.arrays import Flags, Floats

# New shares for each old one. Reverse splits of less than one for two are too rare to look for.
_FORWARD = [(5, 4), (4, 3), (3, 2), (5, 2), *((new, 1) for new in (2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 50))]
_RATIOS = _FORWARD + [(1, old) for old in (2, 3, 4, 5, 6, 8, 10, 15, 20, 25, 30, 50, 100)]
_MOVES = np.array([np.log(old / new) for new, old in _RATIOS])
# In the series' deviations: the least move that is suspect, and what a split may leave of it.
_LEAST_SIZE, _LARGEST_REST = 5.0, 3.0
_LARGEST_SD = 0.1  # Beyond it any move fits some ratio.
_CROSS_SECTION = 5


def suspected_splits(returns: Floats, sd: Floats) -> dict[int, str]:
    """Find the ratios, such as "5:4", that a day's log-returns (n,) fit. `sd` is from before that day."""
    large = (np.abs(returns) > _LEAST_SIZE * sd) & (sd > 0) & (sd < _LARGEST_SD)
    if not np.count_nonzero(large):
        return {}
    seen, splits = returns[~np.isnan(returns)], {}
    market = median(seen) if len(seen) >= _CROSS_SECTION else 0.0
    for j in large.nonzero()[0].tolist():
        own = returns[j] - market
        rests = np.abs(own - _MOVES)
        nearest = rests.argmin()
        if abs(own) > _LEAST_SIZE * sd[j] and rests[nearest] < _LARGEST_REST * sd[j]:
            splits[j] = "{}:{}".format(*_RATIOS[nearest])
    return splits


def is_split(shifts: Floats, tolerance: Floats) -> Flags:
    """Flag the log-ratios (n,) of prices that a common split would give."""
    return np.abs(shifts[:, None] - _MOVES).min(axis=1) <= tolerance


def median(values: Floats) -> float:
    """Return the median of (n,) values without NaN. `np.median` takes ten times as long."""
    ordered = np.sort(values)
    return (ordered.item((len(values) - 1) // 2) + ordered.item(len(values) // 2)) / 2
