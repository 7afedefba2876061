"""Add a day to the window of past returns without copying it.

Successive windows are views of one table, and each day fills the next of its spare rows. A row is handed out
only once. So no window ever changes, and a second day that is made from the same window gets a new table.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, Singles

_SPARE_ROWS = 128


class SpareRows(NamedTuple):
    window: Singles  # the view of `table` that the spare rows follow
    table: Singles
    unclaimed: list[int]  # the first of them, until a day takes it


def with_row(window: Singles, spare: SpareRows | None, row: Floats, most: int) -> tuple[Singles, SpareRows]:
    """Return `window` (days, n) with `row` added, cut to its last `most` rows, and the room after it."""
    kept = min(len(window), most - 1)
    table, end = _claim(window, spare) or _new_table(window[len(window) - kept :])
    table[end] = row
    window = table[end - kept : end + 1]
    return window, SpareRows(window, table, [end + 1] if end + 1 < len(table) else [])


def _claim(window: Singles, spare: SpareRows | None) -> tuple[Singles, int] | None:
    if spare and spare.window is window and window.base is spare.table:
        with suppress(IndexError):
            return spare.table, spare.unclaimed.pop()  # `pop` is atomic, so only one thread gets the row.
    return None


def _new_table(rows: Singles) -> tuple[Singles, int]:
    table = np.empty((len(rows) + _SPARE_ROWS, rows.shape[1]), np.float32)
    table[: len(rows)] = rows
    return table, len(rows)
