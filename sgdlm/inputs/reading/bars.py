"""Telling one instrument's open, high, low and close from several series, by their numbers alone.

Two columns enclose the others on nearly every row, about as far apart as prices move in a row. Of those
between them, the open is the one that starts where the other, the close, ended the row before.
"""

from collections.abc import Callable
from enum import Enum, auto
from itertools import compress, permutations
from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, Integers

_ENCLOSED = 0.97  # of the rows, since vendors make mistakes
_WIDEST = 8.0  # the mean range over the mean move, which is about two
_TELLING_ROWS = 15
_ROWS_TO_PART = 40  # for series that are rebased to one first value
_SWING = 0.22  # the least mean change of a close's place in the range, which is about 0.4
# Of the mean gap from a close to the next open: to that from an open to the next close, and to the range.
_CLEAR_GAP, _CLEAR_GAP_IN_FEW_ROWS = 0.8, 0.3
_MOST_PRICES = 6  # that a few rows may have near each other. More would enclose some by chance.


class Trust(Enum):
    SURE = auto()
    LIKELY = auto()  # from a few rows
    POSSIBLE = auto()


class Bars(NamedTuple):
    closes: list[int]  # the columns that may be the close
    trust: Trust
    twins: bool = True  # whether they differ only by adjustments


def find_bars(values: Floats, in_order: Callable[[], Integers]) -> Bars | None:
    """`values` are (rows, columns). `in_order` gives the rows by date."""
    logs = np.log(np.where(values > 0, values, np.nan))
    if not (enclosing := _enclosing(logs)):
        return None
    high, low, inner = enclosing
    logs = logs[in_order()]
    if len(logs) < _ROWS_TO_PART and (logs[0] == logs[0, 0]).all():
        return None
    ranges = logs[:, high] - logs[:, low]
    places = (logs[:, inner] - logs[:, [low]]) / np.where(ranges > 0, ranges, np.nan)[:, None]
    # From row to row a close lands anywhere in the range. Separate series drift slowly past each other.
    if many := np.isfinite(ranges).sum() >= _TELLING_ROWS:
        inner = list(compress(inner, _mean(abs(np.diff(places, axis=0))) > _SWING))
    near = (_mean(abs(logs - logs[:, [low]])) < np.log(1.5)).sum()
    if (
        not inner
        or 2 * len(inner) < places.shape[1]
        or (not many and (len(inner) < 2 or near > _MOST_PRICES))
    ):
        return None
    if len(inner) == 1:
        return Bars(_with_twins(logs, inner[0]), Trust.POSSIBLE)
    gaps = {(a, b): abs(logs[1:, a] - logs[:-1, b]) for a, b in permutations(inner, 2)}
    opening, close = min(gaps, key=lambda pair: np.nan_to_num(_mean(gaps[pair]), nan=np.inf))
    gap, reverse = _mean(gaps[opening, close]), _mean(gaps[close, opening])
    if many:
        clear = bool(gap < _CLEAR_GAP * reverse)
        return Bars(_with_twins(logs, close) if clear else inner, Trust.SURE, clear)
    if not gap < _CLEAR_GAP_IN_FEW_ROWS * min(reverse, _mean(ranges)):
        # Separate series near each other keep their order, where opens and closes change places.
        return Bars(inner, Trust.POSSIBLE, False) if _change_places(logs[:, [high, low, *inner]]) else None
    return Bars(
        _with_twins(logs, close), Trust.SURE if (gaps[opening, close] == 0).sum() > 1 else Trust.LIKELY
    )


def _enclosing(logs: Floats) -> tuple[int, int, list[int]] | None:
    """The high, the low, and the columns between them."""
    excess = logs[:, :, None] - logs[:, None]
    above = _mean(np.where(np.isnan(excess), np.nan, excess >= 0)) >= _ENCLOSED
    moves, ranges = _mean(abs(np.diff(logs, axis=0))), _mean(excess)
    found = [
        (high, low, [k for k in np.flatnonzero(above[high] & above[:, low]).tolist() if k not in (high, low)])
        for high, low in np.argwhere(
            above & (ranges > 0) & (ranges <= _WIDEST * np.minimum.outer(moves, moves))
        ).tolist()
    ]
    best = max(found, key=lambda each: len(each[2]), default=None)
    return best if best and best[2] else None


def _change_places(logs: Floats) -> bool:
    signs = np.sign(logs[:, :, None] - logs[:, None])
    return bool((np.nan_to_num(signs - signs[0]) != 0).any())


def _with_twins(logs: Floats, close: int) -> list[int]:
    """With those that move as it does but for a few rows. One is adjusted, and nothing tells which."""
    moves = np.diff(logs, axis=0)
    apart = abs(moves - moves[:, [close]]) / (_mean(abs(moves[:, close])) or np.nan)
    return [close, *np.flatnonzero((_mean(apart < 0.1) > 0.6) & (apart > 0.3).any(axis=0)).tolist()]


def find_twins(values: Floats, close: int) -> list[int]:
    return _with_twins(np.log(np.where(values > 0, values, np.nan)), close)[1:]


def find_volumes(values: Floats) -> list[int]:
    """The columns of whole numbers that jump about as no price does, beside others that are calm."""
    moves = _mean(abs(np.diff(np.log(np.where(values > 0, values, np.nan)), axis=0)))
    whole = (np.nan_to_num(values) % 1 == 0).all(axis=0)
    calmest = np.nan_to_num(moves, nan=np.inf).min()
    return np.flatnonzero(whole & (moves > max(0.15, 8 * calmest)) & (len(values) >= _TELLING_ROWS)).tolist()


def _mean(values: np.ndarray) -> Floats:
    """Over the first axis; NaN where there is none, without a warning."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts, counts, np.nan)
