"""What a device does with the draws that it holds. `engines/cpu/batch.py` is the version to read."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from sgdlm.engines.samples.request import View
from sgdlm.model.arrays import Flags, Floats, Integers, Singles

# Products of whole numbers up to this add up exactly, in any order.
GRID = 2**17

Paths = TypeVar("Paths")
Returns = TypeVar("Returns")


def grid_of(low: Singles, high: Singles) -> tuple[Floats, Floats, Floats]:
    """The bounds of `Batch.products` in float64, and the grid's steps in a unit between them."""
    lows, highs = low.astype(float), high.astype(float)
    return lows, highs, np.divide(2 * GRID, highs - lows, out=np.zeros_like(lows), where=highs > lows)


class Batch(ABC, Generic[Paths, Returns]):
    """Whole runs of a sample's draws, on any device. They are made when needed, and kept until released.

    A view's rows are numbered as in its flattened shape. Arguments and results are arrays on the host.
    """

    def __init__(self, draw: Callable[[], Paths]) -> None:
        self._draw = draw
        # Not cached_property: before Python 3.12 all instances share its lock, which `give_way` would hold.
        self._paths: Paths | None = None
        self._returns: Returns | None = None

    def paths(self) -> Paths:
        """Return the paths (horizon, m, draws)."""
        if self._paths is None:
            self._paths = self._draw()
        return self._paths

    def returns(self) -> Returns:
        """Return the portfolios' returns (books × periods, draws)."""
        if self._returns is None:
            self._returns = self._make_returns()
        return self._returns

    def release(self, paths: bool, returns: bool) -> None:
        """Give up what may be made again."""
        if paths:
            self._paths = None
        if returns:
            self._returns = None

    @abstractmethod
    def _make_returns(self) -> Returns: ...

    @abstractmethod
    def first_draws(self, view: View, count: int) -> np.ndarray:
        """Return the first draws of each of the view's rows, (rows, at most count)."""

    @abstractmethod
    def count_below(self, view: View, starts: Integers, edges: np.ndarray) -> Integers:
        """How many draws are less than each edge. Row i has `edges[starts[i] : starts[i + 1]]`, ascending."""

    @abstractmethod
    def pick(self, view: View, starts: Integers, edges: np.ndarray) -> tuple[Integers, np.ndarray]:
        """The rows and values, in any order, of the draws with low ≤ value < high.

        Each row's edges are as in `count_below`, and alternate between a low and its high.
        """

    @abstractmethod
    def clipped_sums(self, view: View, low: Singles, high: Singles) -> Floats:
        """(parts, 2, rows): sums of d and d², for d a clipped draw less the middle of its row's bounds.

        A draw that is NaN makes them NaN. The view is not RETURNS. Runs are added as in `window_sums`.
        """

    @abstractmethod
    def count_outcomes(self, outcome: Singles, summed: Flags) -> Integers:
        """First-day draws below each `outcome` (m + 1,): the series', then the sum's of those `summed`."""

    @abstractmethod
    def count_runaways(self, centre: Singles, reach: Singles) -> Integers:
        """(2, horizon) paths on which any sum so far is not finite; and is beyond `reach` of its `centre`.

        Both are (horizon, m + 1), as the sums of DAYS_AND_SUMS.
        """

    @abstractmethod
    def window_sums(self, bounds: Floats, windows: Floats) -> Floats:
        """(parts, periods, windows, 2, columns): sums of x and x·(r − centre), where low ≤ r ≤ high.

        Here r is a book's return, clipped to `bounds` (books, periods, 2), and `windows` (books, periods,
        windows, 3) holds low, high and centre. Each book in turn has a column for x = each holding's gain,
        one for x = r − centre, and one for x = 1. A clipped draw's gains shrink alike, so they still add up.
        Each run's sums are cut into `exact_parts`, and those are added.
        """

    @abstractmethod
    def products(self, low: Singles, high: Singles) -> Integers:
        """(m + 1, m + 1) sums of zz′: z is a first-day draw, clipped, mapped linearly to ±GRID and rounded
        to a whole number; then a one. A draw that is NaN raises NumericalError."""
