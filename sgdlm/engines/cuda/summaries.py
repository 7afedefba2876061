"""The summaries of `engines/samples/batch.py`, on draws that never leave the device."""

from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from sgdlm.engines.base import block_count
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.cuda.views import Rows, Views
from sgdlm.engines.plan import PANEL
from sgdlm.engines.samples.batch import grid_of
from sgdlm.engines.samples.request import Books, View, run_count
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.model.importance import BLOCK
from sgdlm.wording import OVERFLOW

Given = ParamSpec("Given")
Result = TypeVar("Result")

_WINDOW_BYTES = 2**26  # of window sums that are fetched at once


def _on_device(
    method: Callable[Concatenate["DeviceBatch", Given], Result],
) -> Callable[Concatenate["DeviceBatch", Given], Result]:
    @wraps(method)
    def run(batch: "DeviceBatch", /, *args: Given.args, **kwargs: Given.kwargs) -> Result:
        return batch._device.run(lambda: method(batch, *args, **kwargs))

    return run


def _kernel(name: str, view: View) -> str:
    return f"{name}_f{np.dtype(view.dtype).itemsize * 8}"


class DeviceBatch:
    def __init__(
        self, device: Device, launch: Launcher, draw: Callable[[], Any], count: int, books: Books
    ) -> None:
        """`draw` gives the paths on the device: (horizon, m, `count` draws and the rest of their block)."""
        self._device, self._cupy, self._launch = device, device.cupy, launch
        self._views, self._books = Views(device, launch, draw, count, books), books
        self._count, self._blocks, self._runs = count, block_count(range(count)), run_count(range(count))

    def release(self, paths: bool, returns: bool) -> None:
        self._views.release(paths, returns)

    @_on_device
    def first_draws(self, view: View, count: int) -> np.ndarray:
        count = min(count, self._count)
        draws = self._cupy.empty((self._views.row_count(view), count), view.dtype)
        for table, start, length, first in self._views.rows(view):
            self._launch(_kernel("copy_first", view), length, table, self._count, start, first, count, draws)
        return draws.get()

    @_on_device
    def count_below(self, view: View, starts: Integers, edges: np.ndarray) -> Integers:
        given = self._edges(view, self._views.row_count(view), starts, edges)
        counts = self._cupy.zeros(len(edges), np.int32)
        self._by_runs(_kernel("count_bins", view), self._views.rows(view), *given, counts)
        before = np.append(0, np.cumsum(counts.get(), dtype=np.int64))
        return before[1:] - np.repeat(before[starts[:-1]], np.diff(starts))

    @_on_device
    def pick(self, view: View, starts: Integers, edges: np.ndarray) -> tuple[Integers, np.ndarray]:
        cupy, given = self._cupy, self._edges(view, self._views.row_count(view), starts, edges)

        def into(room: int) -> tuple[Any, Any, Any]:
            found = cupy.zeros(1, np.int64), cupy.empty(room, np.int32), cupy.empty(room, view.dtype)
            self._by_runs(_kernel("pick", view), self._views.rows(view), *given, np.int64(room), *found)
            return found

        needed = int(into(0)[0].get()[0])
        rows, values = (array.get() for array in into(needed)[1:])
        # Threads arrive in any order, which must not show, not even in the sign of a zero.
        order = np.lexsort((values, rows))
        return rows[order].astype(np.int64), values[order] + 0

    @_on_device
    def clipped_sums(self, view: View, low: Singles, high: Singles) -> Floats:
        rows = self._views.row_count(view)
        bounds = [self._shaped(each, (rows,), np.float32) for each in (low, high)]
        sums = self._cupy.empty((self._runs, 2, rows), np.float64)
        self._by_runs("sum_clipped", self._views.rows(view), rows, *bounds, sums)
        return sums.get()

    @_on_device
    def count_outcomes(self, outcome: Singles, summed: Flags) -> Integers:
        paths = self._views.paths()
        _, series, columns = paths.shape
        weights, sums = self._shaped(summed, (series,), np.float32), self._cupy.empty(columns, np.float32)
        self._launch("sum_series", self._blocks, paths, self._count, series, weights, sums)
        edges = np.where(np.isnan(outcome), -np.inf, outcome)  # Nothing is below a missing outcome.
        given = self._edges(View.DAYS, series + 1, np.arange(series + 2), edges)
        counts = self._cupy.zeros(series + 1, np.int32)
        self._by_runs("count_bins_f32", [Rows(paths, 0, series, 0), Rows(sums, 0, 1, series)], *given, counts)
        return counts.get().astype(np.int64)

    @_on_device
    def count_runaways(self, centre: Singles, reach: Singles) -> Integers:
        horizon, series, _ = self._views.paths().shape
        limits = [self._shaped(each, (horizon, series + 1), np.float32) for each in (centre, reach)]
        counts = self._cupy.zeros((2, horizon), np.int32)
        for day, sums in enumerate(self._views.sums_so_far()):
            sizes = self._count, series, day, horizon
            self._launch("count_runaways", self._blocks, sums, *sizes, *limits, counts)
        return counts.get().astype(np.int64)

    def window_sums(self, bounds: Floats, windows: Floats) -> Iterator[Floats]:
        widths = np.count_nonzero(self._books.weights, axis=1) + 2
        owners = np.repeat(np.arange(len(widths)), widths)
        step = max(1, _WINDOW_BYTES // (16 * windows[0, ..., 0].size * len(owners)))
        for start in range(0, self._runs, step):
            yield from self._window_sums(bounds, windows, owners, range(self._runs)[start : start + step])

    @_on_device
    def _window_sums(self, bounds: Floats, windows: Floats, owners: Integers, runs: range) -> Floats:
        """`owners` has each column's book."""
        books, periods, count = len(self._books.weights), len(self._books.periods), windows.shape[2]
        returns = self._views.returns()
        given = (
            self._device.upload(owners, np.int32),
            self._shaped(bounds, (books, periods, 2), np.float64),
            self._shaped(windows, (books, periods, count, 3), np.float64),
        )
        sums = self._cupy.empty((len(runs), periods, count, 2, len(owners)), np.float64)
        blocks, sizes = len(runs) * periods * len(owners), (runs.start, len(owners), count)
        self._launch("sum_windows", blocks, *self._views.holdings(), returns, *sizes, *given, sums)
        return sums.get()

    @_on_device
    def products(self, low: Singles, high: Singles) -> Integers:
        cupy, paths = self._cupy, self._views.paths()
        series, size = paths.shape[1], paths.shape[1] + 1
        given = [self._shaped(each, (series,), np.float64) for each in grid_of(low, high)]
        whole, failures = cupy.empty((self._count, size), np.int32), cupy.zeros(1, np.int32)
        self._launch("round_to_grid", self._blocks, paths, self._count, series, *given, whole, failures)
        if failures.get()[0]:
            raise NumericalError(OVERFLOW)
        total = cupy.zeros((size, size), np.int64)
        blocks = self._runs * -(-size // PANEL) * -(-size // BLOCK)
        self._launch("add_products", blocks, whole, self._count, size, total)
        return total.get()

    def _by_runs(self, kernel: str, parts: Iterable[Rows], *arguments: Any) -> None:
        """A thread block for each run of each row."""
        for table, start, length, first in parts:
            self._launch(kernel, length * self._runs, table, self._count, start, first, *arguments)

    def _shaped(self, values: np.ndarray, shape: tuple[int, ...], dtype: type) -> Any:
        """Kernels check no bounds, so the host does."""
        if values.shape != shape:
            raise ValueError(f"a summary was given an array of shape {values.shape}, and needs {shape}")
        return self._device.upload(values.astype(dtype, casting="safe", copy=False))

    def _edges(self, view: View, rows: int, starts: Integers, edges: np.ndarray) -> tuple[Any, Any]:
        return self._shaped(starts, (rows + 1,), np.int64), self._shaped(edges, (starts[-1],), view.dtype)
