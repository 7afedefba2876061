"""Draws in this process's memory, and the summaries of `engines/samples/batch.py` on them."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.engines.cpu.quantiles import clipped_sums, make_bins, order_statistics
from sgdlm.engines.samples.batch import Batch, grid_of
from sgdlm.engines.samples.exact import exact_parts
from sgdlm.engines.samples.request import RUN, HeldPortfolios, View, position_gains, run_count, split_runs
from sgdlm.engines.threads import map_threads
from sgdlm.engines.turns import give_way
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.wording import OVERFLOW

Result = TypeVar("Result")

_GROUP_ROWS = 50
_PRODUCT_RUNS = 8


class HostBatch(Batch[Singles, Floats]):
    def __init__(self, draw: Callable[[], Singles], books: HeldPortfolios, threads: int) -> None:
        super().__init__(draw)
        self._books, self._ends, self._threads = books, books.ends.tolist(), threads

    def first_draws(self, view: View, count: int) -> np.ndarray:
        if view is View.RETURNS:
            return self.returns()[:, :count]
        return np.concatenate([block.copy() for block in _blocks(self.paths()[..., :count], view)])

    def order_statistics(self, view: View, ranks: Integers) -> np.ndarray:
        """Return the values (rows, ranks) at those ascending ranks among this batch's own draws."""
        if view is View.RETURNS:
            return np.sort(self.returns())[:, ranks]

        def select(draws: Singles, _: slice) -> Singles:
            values = np.empty((len(draws), len(ranks)), dtype=np.float32)
            order_statistics(draws, ranks, make_bins(draws.shape[1], len(ranks)), values)
            return values

        return np.concatenate(self._by_rows(view, select))

    def count_below(self, view: View, starts: Integers, edges: np.ndarray) -> Integers:
        counts = np.empty(len(edges), np.int64)

        def count(draws: np.ndarray, rows: slice) -> None:
            for _, ordered, own in _sorted_rows(draws, rows, starts):
                counts[own] = np.searchsorted(ordered, edges[own])

        self._by_rows(view, count)
        return counts

    def pick(self, view: View, starts: Integers, edges: np.ndarray) -> tuple[Integers, np.ndarray]:
        def pick(draws: np.ndarray, rows: slice) -> list[tuple[int, np.ndarray]]:
            return [
                (row, ordered[_ranges(*np.searchsorted(ordered, edges[own]).reshape(-1, 2).T)])
                for row, ordered, own in _sorted_rows(draws, rows, starts)
            ]

        rows, values = zip(*(each for group in self._by_rows(view, pick) for each in group), strict=True)
        return np.repeat(rows, list(map(len, values))), np.concatenate(values)

    def clipped_sums(self, view: View, low: Singles, high: Singles) -> Floats:
        def add(draws: Singles, rows: slice) -> Floats:
            sums = np.zeros((run_count(range(draws.shape[1])), 2, len(draws)))
            clipped_sums(draws, low[rows], high[rows], RUN, sums)
            return exact_parts(sums).sum(axis=1)

        return np.concatenate(self._by_rows(view, add), axis=-1)

    def count_outcomes(self, outcome: Singles, summed: Flags) -> Integers:
        draws, weights = self.paths()[0], summed.astype(np.float32)
        # BLAS may round by the shape, so it gets a run at a time.
        sums = np.concatenate([weights @ draws[:, i : i + RUN] for i in range(0, draws.shape[1], RUN)])
        return np.array([np.count_nonzero(row < y) for row, y in zip([*draws, sums], outcome, strict=True)])

    def count_runaways(self, centre: Singles, reach: Singles) -> Integers:
        def count(paths: Singles) -> Integers:
            counts = np.empty((2, len(paths)), np.int64)
            for day, (_, total) in enumerate(_averages_and_sums(paths)):
                far = abs(total - centre[day, :, None]) > reach[day, :, None]
                counts[:, day] = (~np.isfinite(total).all(axis=0)).sum(), far.any(axis=0).sum()
            return counts

        return np.sum(list(self._by_draws(count, self._whole_runs())), axis=0)

    def window_sums(self, bounds: Floats, windows: Floats) -> Floats:
        def add(paths: Singles) -> Floats:
            by_book = [
                list(map(_window_sums, self._gains(paths, book), bounds[book], windows[book]))
                for book in range(len(bounds))
            ]
            return np.concatenate(by_book, axis=-1)

        count = self.paths().shape[2]
        runs = [range(count)[start : start + RUN] for start in range(0, count, RUN)]
        return reduce(np.add, map(exact_parts, self._by_draws(add, runs)))

    def products(self, low: Singles, high: Singles) -> Integers:
        draws, size = self.paths()[0], _PRODUCT_RUNS * RUN
        if np.isnan(draws).any():
            raise NumericalError(OVERFLOW)
        lows, highs, scale = grid_of(low[:, None], high[:, None])
        total = np.zeros((len(draws) + 1, len(draws) + 1), np.int64)
        for start in range(0, draws.shape[1], size):
            whole = np.ones((len(total), min(size, draws.shape[1] - start)))
            np.clip(draws[:, start : start + size], lows, highs, out=whole[:-1])
            whole[:-1] -= (lows + highs) / 2
            whole[:-1] *= scale
            np.rint(whole, out=whole)
            with threadpool_limits(self._threads):
                np.add(total, whole @ whole.T, out=total, casting="unsafe", dtype=np.int64)
        return total

    def _make_returns(self) -> Floats:
        def returns(paths: Singles) -> list[Floats]:
            books = range(len(self._books.weights))
            return [gains.sum(axis=0) for book in books for gains in self._gains(paths, book)]

        return np.concatenate(list(self._by_draws(returns, self._whole_runs())), axis=1)

    def _gains(self, paths: Singles, book: int) -> Iterator[Floats]:
        """Yield a portfolio's gains (holdings, draws) at the end of each period."""
        weights, ends = self._books.weights[book], self._ends[book]
        held = np.flatnonzero(weights)
        so_far = np.zeros((len(held), paths.shape[2]))
        for days, day in enumerate(paths[: ends[-1]], start=1):
            so_far += day if len(held) == len(day) else day[held]
            if days in ends:
                yield position_gains(so_far, weights[held])

    def _whole_runs(self) -> list[range]:
        """Split the draws into runs. The last run takes in any shorter remainder."""
        draws = range(self.paths().shape[2])
        return split_runs(draws, run_count(draws))

    def _by_draws(self, work: Callable[[Singles], Result], parts: list[range]) -> Iterator[Result]:
        paths = self.paths()

        def on_part(part: range) -> Result:
            with np.errstate(over="ignore", invalid="ignore"):
                return work(paths[..., part.start : part.stop])

        for start in range(0, len(parts), self._threads):
            give_way()
            yield from map_threads(on_part, parts[start : start + self._threads], self._threads)

    def _by_rows(self, view: View, work: Callable[[np.ndarray, slice], Result]) -> list[Result]:
        """Call `work` on each group of a view's rows, with their numbers."""

        def on_group(block: np.ndarray, first: int, start: int) -> Result:
            group = np.ascontiguousarray(block[start : start + _GROUP_ROWS])
            return work(group, slice(first + start, first + start + len(group)))

        results, first = list[Result](), 0
        for block in [self.returns()] if view is View.RETURNS else _blocks(self.paths(), view):
            give_way()
            starts = range(0, len(block), _GROUP_ROWS)
            results += map_threads(partial(on_group, block, first), starts, self._threads)
            first += len(block)
        return results


def _averages_and_sums(paths: Singles) -> Iterator[tuple[Singles, Singles]]:
    """Yield each day's average (1, draws) and the sums so far (m + 1, draws), which the next overwrites."""
    total = np.zeros((paths.shape[1] + 1, paths.shape[2]), np.float32)
    for day in paths:
        average = day.mean(axis=0, keepdims=True)
        total[:-1] += day
        total[-1:] += average
        yield average, total


def _blocks(paths: Singles, view: View) -> Iterator[Singles]:
    """Yield a view's rows in their order, some at a time."""
    if view is View.DAYS:
        yield from paths
        return
    for day, (average, total) in zip(paths, _averages_and_sums(paths), strict=True):
        yield from (day, average, total)


def _sorted_rows(draws: np.ndarray, rows: slice, starts: Integers) -> Iterator[tuple[int, np.ndarray, slice]]:
    """Yield, for each row that has edges, its number, its sorted draws and the slice of its edges."""
    for row, values in enumerate(draws, rows.start):
        if starts[row] < starts[row + 1]:
            yield row, np.sort(values), slice(starts[row], starts[row + 1])


def _ranges(starts: Integers, stops: Integers) -> Integers:
    sizes = stops - starts
    return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)


def _window_sums(gains: Floats, bounds: Floats, windows: Floats) -> Floats:
    """Compute `Batch.window_sums` for one portfolio and period, as (windows, 2, holdings + 2)."""
    raw = gains.sum(axis=0)
    total = np.clip(raw, *bounds)
    # Shrinking a clipped draw's positions alike keeps a hedge a hedge.
    wild = total != raw
    gains[:, wild] *= total[wild] / raw[wild]
    low, high, centre = windows.T[..., None]
    inside, distance = (low <= total) & (total <= high), total - centre
    weights = np.stack([inside, inside * distance], axis=1)
    by_holding = (weights.reshape(-1, len(total)) @ gains.T).reshape(len(windows), 2, -1)
    return np.dstack([by_holding, np.vecdot(weights, distance[:, None]), weights.sum(axis=-1)])
