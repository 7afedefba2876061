"""A batch's draws on the device, and the rows of each view of them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sgdlm.engines.base import block_count
from sgdlm.engines.cuda.constants import WARP
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.samples.held import HeldDraws
from sgdlm.engines.samples.request import Books, View


class Rows(NamedTuple):
    """Consecutive rows of a view. They lie in `table`, which has a column for each draw, in whole blocks."""

    table: Any
    start: int  # in the table
    length: int
    first: int  # in the view


class Views(HeldDraws[Any, Any]):
    """Draws are padded to whole blocks of columns. All but `release` is for use within `Device.use`."""

    def __init__(
        self, device: Device, launch: Launcher, draw: Callable[[], Any], count: int, books: Books
    ) -> None:
        super().__init__(draw)
        self._device, self._launch, self._count, self._books = device, launch, count, books
        self._blocks = block_count(range(count))

    def _make_returns(self) -> Any:
        (horizon, series, columns), (weights, periods) = self.paths().shape, self._books
        # The kernels would read beyond the paths.
        if weights.shape[1] != series or not (np.diff([0, *periods, horizon + 1]) > 0).all():
            raise ValueError(f"the books do not fit paths of {series} series and {horizon} days")
        rows = len(weights) * len(periods)
        returns = self._device.cupy.empty((rows, columns), np.float64)
        self._launch("add_gains", rows * columns // WARP, *self.holdings(), returns)
        return returns

    def holdings(self) -> tuple[Any, ...]:
        """The arguments with which the kernels of books.cuh begin."""
        paths, (weights, periods) = self.paths(), self._books
        book, held = np.nonzero(weights)
        starts = np.searchsorted(book, np.arange(len(weights) + 1))
        lists = (np.asarray(each, np.int32) for each in (periods, starts, held))
        given = self._device.upload(*lists, weights[book, held].astype(float))
        return paths, self._count, paths.shape[1], len(periods), *given

    def row_count(self, view: View) -> int:
        if view is View.RETURNS:
            return len(self._books.weights) * len(self._books.periods)
        horizon, series, _ = self.paths().shape
        return horizon * (series if view is View.DAYS else 2 * (series + 1))

    def rows(self, view: View) -> Iterator[Rows]:
        """All of them, some at a time. Queue the work on each part before taking the next."""
        if view is not View.DAYS_AND_SUMS:
            if length := self.row_count(view):
                yield Rows(self.paths() if view is View.DAYS else self.returns(), 0, length, 0)
            return
        series = self.paths().shape[1]
        for day, sums in enumerate(self.sums_so_far()):
            yield Rows(self.paths(), day * series, series, 2 * day * (series + 1))
            yield Rows(sums, 0, series + 2, 2 * day * (series + 1) + series)

    def sums_so_far(self) -> Iterator[Any]:
        """Each day's (m + 2, columns), which the next overwrites: its average, then the sums so far."""
        paths = self.paths()
        horizon, series, columns = paths.shape
        sums = self._device.cupy.zeros((series + 2, columns), np.float32)
        for day in range(horizon):
            self._launch("add_day", (series + 1) * self._blocks, paths, self._count, series, day, sums)
            yield sums
