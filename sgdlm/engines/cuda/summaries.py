"""The summaries of `engines/samples/batch.py`, on draws that never leave the device."""

from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from math import prod
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from sgdlm.engines.base import block_count
from sgdlm.engines.cuda.constants import PRODUCT_ROWS, RANKS_AT_ONCE, SELECTION_THREADS, WARP
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.samples.batch import Batch, grid_of
from sgdlm.engines.samples.exact import UNITS
from sgdlm.engines.samples.request import HeldPortfolios, View, run_count
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.model.importance import BLOCK
from sgdlm.wording import OVERFLOW

Given = ParamSpec("Given")
Result = TypeVar("Result")

_WINDOW_BYTES = 2**26  # of window sums that are made at once, before their runs are added up


def _on_device(
    method: Callable[Concatenate["DeviceBatch", Given], Result],
) -> Callable[Concatenate["DeviceBatch", Given], Result]:
    @wraps(method)
    def run(batch: "DeviceBatch", /, *args: Given.args, **kwargs: Given.kwargs) -> Result:
        # A question about finished draws is quick, and should not wait for the next day's.
        return batch._device.run(lambda: method(batch, *args, **kwargs), urgent=batch._paths is not None)

    return run


def _kernel(name: str, view: View) -> str:
    return f"{name}_f{np.dtype(view.dtype).itemsize * 8}"


def _shaped(values: np.ndarray, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Check an argument's shape and convert it, since kernels check no bounds."""
    if values.shape != shape:
        raise ValueError(f"a summary was given an array of shape {values.shape}, and needs {shape}")
    return values.astype(dtype, casting="safe", copy=False)


class Rows(NamedTuple):
    """Consecutive rows of a view. They lie in `table`, which has a column for each draw, in whole blocks."""

    table: Any
    start: int  # in the table
    length: int
    first: int  # in the view


class DeviceBatch(Batch[Any, Any]):
    """Draws are padded to whole blocks of columns. Methods that touch them run within `Device.use`."""

    def __init__(
        self, device: Device, launch: Launcher, draw: Callable[[], Any], count: int, books: HeldPortfolios
    ) -> None:
        """`draw` gives the paths on the device: (horizon, m, `count` draws and the rest of their block)."""
        super().__init__(draw)
        self._device, self._cupy, self._launch, self._books = device, device.cupy, launch, books
        self._count, self._blocks, self._runs = count, block_count(range(count)), run_count(range(count))
        self._drawn: Any = None  # the event that ends `draw_ahead`

    def draw_ahead(self) -> None:
        _, self._drawn = self._device.queue(self.paths)

    def paths(self) -> Any:
        if self._drawn is not None:
            self._drawn.synchronize()
            self._drawn = None
        return super().paths()

    @_on_device
    def order_statistics(self, view: View, ranks: Integers) -> np.ndarray:
        """Return the values (rows, ranks) at those ascending ranks among this batch's own draws."""
        given = len(ranks), *self._device.upload(ranks.astype(np.int32))
        found = self._cupy.empty((self._row_count(view), len(ranks)), view.dtype)
        name, groups = _kernel("select_ranks", view), -(-len(ranks) // RANKS_AT_ONCE)
        for table, start, length, first in self._rows(view):
            rows = table, self._count, start, first
            self._launch(name, length * groups, *rows, *given, found, threads=SELECTION_THREADS)
        return found.get()

    @_on_device
    def first_draws(self, view: View, count: int) -> np.ndarray:
        count = min(count, self._count)
        draws = self._cupy.empty((self._row_count(view), count), view.dtype)
        for table, start, length, first in self._rows(view):
            self._launch(_kernel("copy_first", view), length, table, self._count, start, first, count, draws)
        return draws.get()

    @_on_device
    def count_below(self, view: View, starts: Integers, edges: np.ndarray) -> Integers:
        given = self._edges(view, starts, edges)
        counts = self._cupy.zeros(len(edges), np.int32)
        self._by_runs(_kernel("count_bins", view), self._rows(view), *given, counts)
        before = np.append(0, np.cumsum(counts.get(), dtype=np.int64))
        return before[1:] - np.repeat(before[starts[:-1]], np.diff(starts))

    @_on_device
    def pick(self, view: View, starts: Integers, edges: np.ndarray) -> tuple[Integers, np.ndarray]:
        cupy, given = self._cupy, self._edges(view, starts, edges)

        def into(room: int) -> tuple[Any, Any, Any]:
            found = cupy.zeros(1, np.int64), cupy.empty(room, np.int32), cupy.empty(room, view.dtype)
            self._by_runs(_kernel("pick", view), self._rows(view), *given, np.int64(room), *found)
            return found

        needed = int(into(0)[0].get()[0])
        rows, values = (array.get() for array in into(needed)[1:])
        # Threads arrive in any order, which must not show, not even in the sign of a zero.
        order = np.lexsort((values, rows))
        return rows[order].astype(np.int64), values[order] + 0

    @_on_device
    def clipped_sums(self, view: View, low: Singles, high: Singles) -> Floats:
        rows = self._row_count(view)
        *bounds, units = self._device.upload(
            *(_shaped(each, (rows,), np.float32) for each in (low, high)), UNITS
        )
        sums = self._cupy.empty((self._runs, 2, rows), np.float64)
        parts = self._cupy.zeros((len(UNITS), 2, rows), np.float64)
        self._by_runs("sum_clipped", self._rows(view), rows, *bounds, sums)
        self._add_runs(sums, self._runs, units, parts)
        return parts.get()

    @_on_device
    def count_outcomes(self, outcome: Singles, summed: Flags) -> Integers:
        paths = self.paths()
        _, series, columns = paths.shape
        edges = np.where(np.isnan(outcome), -np.inf, outcome)  # Nothing is below a missing outcome.
        given = self._device.upload(
            _shaped(summed, (series,), np.float32), _shaped(edges, (series + 1,), np.float32)
        )
        counts, blocks = self._cupy.zeros(series + 1, np.int32), columns // WARP + series
        self._launch("count_outcomes", blocks, paths, self._count, series, *given, counts, threads=WARP)
        return counts.get().astype(np.int64)

    @_on_device
    def count_runaways(self, centre: Singles, reach: Singles) -> Integers:
        horizon, series, _ = self.paths().shape
        limits = self._device.upload(
            *(_shaped(each, (horizon, series + 1), np.float32) for each in (centre, reach))
        )
        counts = self._cupy.zeros((2, horizon), np.int32)
        for day, sums in enumerate(self._sums_so_far()):
            sizes = self._count, series, day, horizon
            self._launch("count_runaways", self._blocks, sums, *sizes, *limits, counts)
        return counts.get().astype(np.int64)

    @_on_device
    def window_sums(self, bounds: Floats, windows: Floats) -> Floats:
        books, periods, count = len(self._books.weights), len(self._books.periods), windows.shape[2]
        owners = np.repeat(np.arange(books), np.count_nonzero(self._books.weights, axis=1) + 2)  # of columns
        held = *self._holdings(), self.returns()
        *given, units = self._device.upload(
            owners.astype(np.int32),
            _shaped(bounds, (books, periods, 2), np.float64),
            _shaped(windows, (books, periods, count, 3), np.float64),
            UNITS,
        )
        shape = periods, count, 2, len(owners)
        most = min(self._runs, max(_WINDOW_BYTES // (8 * prod(shape)), 1))
        sums = self._cupy.empty((most, *shape), np.float64)
        parts = self._cupy.zeros((len(UNITS), *shape), np.float64)
        for first in range(0, self._runs, most):
            runs = min(most, self._runs - first)
            blocks = runs * periods * len(owners)
            self._launch("sum_windows", blocks, *held, first, len(owners), count, *given, sums)
            self._add_runs(sums, runs, units, parts)
        return parts.get()

    @_on_device
    def products(self, low: Singles, high: Singles) -> Integers:
        cupy, paths = self._cupy, self.paths()
        series, size = paths.shape[1], paths.shape[1] + 1
        given = self._device.upload(*(_shaped(each, (series,), np.float64) for each in grid_of(low, high)))
        whole, failures = cupy.empty((self._count, size), np.int32), cupy.zeros(1, np.int32)
        self._launch(
            "round_to_grid", series * self._blocks, paths, self._count, series, *given, whole, failures
        )
        if failures.get()[0]:
            raise NumericalError(OVERFLOW)
        total = cupy.zeros((size, size), np.int64)
        blocks = self._runs * -(-size // PRODUCT_ROWS) * -(-size // BLOCK)
        self._launch("add_products", blocks, whole, self._count, size, total)
        return total.get()

    def _by_runs(self, kernel: str, parts: Iterable[Rows], *arguments: Any) -> None:
        """Launch a kernel with a thread block for each run of each row."""
        for table, start, length, first in parts:
            self._launch(kernel, length * self._runs, table, self._count, start, first, *arguments)

    def _add_runs(self, sums: Any, runs: int, units: Any, parts: Any) -> None:
        """Add the `exact_parts` of the first runs' `sums` (runs, ...) to `parts` (units, ...)."""
        cells = prod(sums.shape[1:])
        self._launch("add_exact_parts", -(-cells // BLOCK), sums, runs, np.int64(cells), units, parts)

    def _edges(self, view: View, starts: Integers, edges: np.ndarray) -> list[Any]:
        starts = _shaped(starts, (self._row_count(view) + 1,), np.int64)
        return self._device.upload(starts, _shaped(edges, (starts[-1],), view.dtype))

    def _make_returns(self) -> Any:
        (horizon, series, columns), weights, ends = self.paths().shape, self._books.weights, self._books.ends
        # The kernels would read beyond the paths.
        if weights.shape[1] != series or not (np.diff(ends, prepend=0, append=horizon + 1) > 0).all():
            raise ValueError(f"the books do not fit paths of {series} series and {horizon} days")
        rows = ends.size
        returns = self._cupy.empty((rows, columns), np.float64)
        self._launch("add_gains", rows * columns // WARP, *self._holdings(), returns)
        return returns

    def _holdings(self) -> tuple[Any, ...]:
        """The arguments with which the kernels of books.cuh begin."""
        paths, weights, ends = self.paths(), self._books.weights, self._books.ends
        book, held = np.nonzero(weights)
        starts = np.searchsorted(book, np.arange(len(weights) + 1))
        lists = (np.asarray(each, np.int32) for each in (ends.ravel(), starts, held))
        given = self._device.upload(*lists, weights[book, held].astype(float))
        return paths, self._count, paths.shape[1], ends.shape[1], *given

    def _row_count(self, view: View) -> int:
        if view is View.RETURNS:
            return len(self._books.weights) * len(self._books.periods)
        horizon, series, _ = self.paths().shape
        return horizon * (series if view is View.DAYS else 2 * (series + 1))

    def _rows(self, view: View) -> Iterator[Rows]:
        """Yield a view's rows, some at a time. Queue the work on each part before taking the next."""
        if view is not View.DAYS_AND_SUMS:
            if length := self._row_count(view):
                yield Rows(self.paths() if view is View.DAYS else self.returns(), 0, length, 0)
            return
        series = self.paths().shape[1]
        for day, sums in enumerate(self._sums_so_far()):
            yield Rows(self.paths(), day * series, series, 2 * day * (series + 1))
            yield Rows(sums, 0, series + 2, 2 * day * (series + 1) + series)

    def _sums_so_far(self) -> Iterator[Any]:
        """Yield each day's average and then the sums so far, (m + 2, columns). The next day overwrites it."""
        paths = self.paths()
        horizon, series, columns = paths.shape
        sums = self._cupy.zeros((series + 2, columns), np.float32)
        for day in range(horizon):
            self._launch("add_day", (series + 1) * self._blocks, paths, self._count, series, day, sums)
            yield sums
