"""What a device does with the draws that it holds. `engines/cpu/batch.py` is the version to read."""

from typing import Protocol

import numpy as np

from sgdlm.engines.samples.request import View
from sgdlm.model.arrays import Flags, Floats, Integers, Singles

# Products of whole numbers up to this add up exactly, in any order.
GRID = 2**17


def grid_of(low: Singles, high: Singles) -> tuple[Floats, Floats, Floats]:
    """The bounds of `Batch.products` in float64, and the grid's steps in a unit between them."""
    lows, highs = low.astype(float), high.astype(float)
    return lows, highs, np.divide(2 * GRID, highs - lows, out=np.zeros_like(lows), where=highs > lows)


class Batch(Protocol):
    """Whole runs of a sample's draws, made when first needed.

    A view's rows are numbered as in its flattened shape. Arguments and results are arrays on the host.
    """

    def first_draws(self, view: View, count: int) -> np.ndarray:
        """(rows, count at most)."""
        ...

    def count_below(self, view: View, starts: Integers, edges: np.ndarray) -> Integers:
        """How many draws are less than each edge. Row i has `edges[starts[i] : starts[i + 1]]`, ascending."""
        ...

    def pick(self, view: View, starts: Integers, edges: np.ndarray) -> tuple[Integers, np.ndarray]:
        """The rows and values, in any order, of the draws with low ≤ value < high.

        Each row's edges are as in `count_below`, and alternate between a low and its high.
        """
        ...

    def clipped_sums(self, view: View, low: Singles, high: Singles) -> Floats:
        """(runs, 2, rows): sums of d and d², for d a clipped draw less the middle of its row's bounds.

        A draw that is NaN makes them NaN. The view is not RETURNS.
        """
        ...

    def count_outcomes(self, outcome: Singles, summed: Flags) -> Integers:
        """First-day draws below each `outcome` (m + 1,): the series', then the sum's of those `summed`."""
        ...

    def count_runaways(self, centre: Singles, reach: Singles) -> Integers:
        """(2, horizon) paths on which any sum so far is not finite; and is beyond `reach` of its `centre`.

        Both are (horizon, m + 1), as the sums of DAYS_AND_SUMS.
        """
        ...

    def window_sums(self, bounds: Floats, windows: Floats) -> Floats:
        """(parts, periods, windows, 2, columns): sums of x and x·(r − centre), where low ≤ r ≤ high.

        Here r is a book's return, clipped to `bounds` (books, periods, 2), and `windows` (books, periods,
        windows, 3) holds low, high and centre. Each book in turn has a column for x = each holding's gain,
        one for x = r − centre, and one for x = 1. A clipped draw's gains shrink alike, so they still add up.
        Each run's sums are cut into `exact_parts`, and those are added.
        """
        ...

    def products(self, low: Singles, high: Singles) -> Integers:
        """(m + 1, m + 1) sums of zz′: z is a first-day draw, clipped, mapped linearly to ±GRID and rounded
        to a whole number; then a one. A draw that is NaN raises NumericalError."""
        ...

    def release(self, paths: bool, returns: bool) -> None:
        """Give up what may be made again."""
        ...
