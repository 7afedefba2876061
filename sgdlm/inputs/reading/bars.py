"""Tell one instrument's bars (open, high, low and close) from several series, by their numbers alone.

The high and the low enclose the others on nearly every row, about as far apart as prices move in a row.
Of the columns between them, the open starts where the close ended on the row before.
"""

from collections.abc import Callable
from enum import Enum, auto
from itertools import compress, permutations
from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, Integers

_ENCLOSED = 0.97  # of the rows, since vendors make mistakes
_WIDEST = 8.0  # the most for the mean range over the mean move, which is usually about two
_ENOUGH_ROWS = 15
_ROWS_TO_DIVERGE = 40  # for series that are rebased to one first value
_SWING = 0.22  # the least mean change of a close's place in the range, which is about 0.4
# The most that the gap from a close to the next open may be, as a share of the gap with the two swapped.
_CLEAR_GAP, _CLEAR_GAP_IN_FEW_ROWS = 0.8, 0.3
_MOST_PRICES = 6  # columns near each other. In a few rows, more would enclose some by chance.


class Certainty(Enum):
    SURE = auto()
    LIKELY = auto()  # from a few rows
    POSSIBLE = auto()


class Bars(NamedTuple):
    closes: list[int]  # the columns that may be the close
    certainty: Certainty
    copies: bool = True  # whether they differ only by adjustments


def find_bars(values: Floats, in_order: Callable[[], Integers]) -> Bars | None:
    """Find the close among `values` (rows, columns), if they are bars. `in_order` sorts the rows by date."""
    logs = np.log(np.where(values > 0, values, np.nan))
    if not (enclosing := _enclosing(logs)):
        return None
    high, low, inner = enclosing
    logs = logs[in_order()]
    if len(logs) < _ROWS_TO_DIVERGE and (logs[0] == logs[0, 0]).all():
        return None
    ranges = logs[:, high] - logs[:, low]
    places = (logs[:, inner] - logs[:, [low]]) / np.where(ranges > 0, ranges, np.nan)[:, None]
    # From row to row a close lands anywhere in the range. Separate series drift slowly past each other.
    if many := np.isfinite(ranges).sum() >= _ENOUGH_ROWS:
        inner = list(compress(inner, _mean(abs(np.diff(places, axis=0))) > _SWING))
    near = (_mean(abs(logs - logs[:, [low]])) < np.log(1.5)).sum()
    if not inner or 2 * len(inner) < places.shape[1]:
        return None
    if not many and (len(inner) < 2 or near > _MOST_PRICES):
        return None
    if len(inner) == 1:
        return Bars(_with_adjusted_copies(logs, inner[0]), Certainty.POSSIBLE)
    gaps = {(a, b): abs(logs[1:, a] - logs[:-1, b]) for a, b in permutations(inner, 2)}
    opening, close = min(gaps, key=lambda pair: np.nan_to_num(_mean(gaps[pair]), nan=np.inf))
    gap, reverse = _mean(gaps[opening, close]), _mean(gaps[close, opening])
    if many:
        clear = bool(gap < _CLEAR_GAP * reverse)
        return Bars(_with_adjusted_copies(logs, close) if clear else inner, Certainty.SURE, clear)
    if not gap < _CLEAR_GAP_IN_FEW_ROWS * min(reverse, _mean(ranges)):
        # Separate series near each other keep their order, where opens and closes change places.
        crossing = _order_changes(logs[:, [high, low, *inner]])
        return Bars(inner, Certainty.POSSIBLE, False) if crossing else None
    opens_at_close = (gaps[opening, close] == 0).sum() > 1
    return Bars(_with_adjusted_copies(logs, close), Certainty.SURE if opens_at_close else Certainty.LIKELY)


def _enclosing(logs: Floats) -> tuple[int, int, list[int]] | None:
    """Return the columns of the high and the low, and those between them."""
    excess = logs[:, :, None] - logs[:, None]
    above = _mean(np.where(np.isnan(excess), np.nan, excess >= 0)) >= _ENCLOSED
    moves, ranges = _mean(abs(np.diff(logs, axis=0))), _mean(excess)
    pairs = np.argwhere(above & (ranges > 0) & (ranges <= _WIDEST * np.minimum.outer(moves, moves)))
    found = [
        (high, low, [k for k in np.flatnonzero(above[high] & above[:, low]).tolist() if k not in (high, low)])
        for high, low in pairs.tolist()
    ]
    best = max(found, key=lambda each: len(each[2]), default=None)
    return best if best and best[2] else None


def _order_changes(logs: Floats) -> bool:
    signs = np.sign(logs[:, :, None] - logs[:, None])
    return bool((np.nan_to_num(signs - signs[0]) != 0).any())


def _with_adjusted_copies(logs: Floats, close: int) -> list[int]:
    """List `close` and the columns that move as it does on most rows, as an adjusted close would."""
    moves = np.diff(logs, axis=0)
    apart = abs(moves - moves[:, [close]]) / (_mean(abs(moves[:, close])) or np.nan)
    return [close, *np.flatnonzero((_mean(apart < 0.1) > 0.6) & (apart > 0.3).any(axis=0)).tolist()]


def find_adjusted_copies(values: Floats, close: int) -> list[int]:
    return _with_adjusted_copies(np.log(np.where(values > 0, values, np.nan)), close)[1:]


def find_volumes(values: Floats) -> list[int]:
    """Find the columns of whole numbers that move far more than prices do, and than the calmest column."""
    moves = _mean(abs(np.diff(np.log(np.where(values > 0, values, np.nan)), axis=0)))
    whole = (np.nan_to_num(values) % 1 == 0).all(axis=0)
    calmest = np.nan_to_num(moves, nan=np.inf).min()
    return np.flatnonzero(whole & (moves > max(0.15, 8 * calmest)) & (len(values) >= _ENOUGH_ROWS)).tolist()


def _mean(values: np.ndarray) -> Floats:
    """Average over the first axis, skipping NaN. Unlike `np.nanmean`, do not warn if all are NaN."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts, counts, np.nan)
