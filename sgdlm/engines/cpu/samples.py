"""A sample in this process's memory: whole if there is room for it, and otherwise a batch at a time."""

from collections.abc import Callable
from functools import partial

import numpy as np
import psutil

from sgdlm.engines.base import Engine
from sgdlm.engines.cpu.batch import HostBatch
from sgdlm.engines.samples.request import NO_PORTFOLIOS, HeldPortfolios, Request, View, split_runs
from sgdlm.engines.samples.sample import BatchedSample, Sample
from sgdlm.model.arrays import Integers, Singles

_BATCH_BYTES = 2**26
_ALWAYS_KEPT_BYTES, _MOST_KEPT_BYTES = 2**28, 4 * 10**9
_SHARE_OF_LIMIT = 0.7  # Beyond it Dask tries to spill, and soon pauses the worker.


class WholeSample(BatchedSample):
    """A sample in one batch, whose order statistics need no search."""

    def __init__(
        self, draw: Callable[[], Singles], shape: tuple[int, int, int], books: HeldPortfolios, threads: int
    ) -> None:
        self._batch = HostBatch(draw, books, threads)
        super().__init__(shape, books, [self._batch], keep_paths=True, keep_returns=True)

    def order_statistics(self, view: View, ranks: Integers) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._batch.order_statistics(view, ranks)


def sample_of(paths: Singles, books: HeldPortfolios = NO_PORTFOLIOS, threads: int = 1) -> Sample:
    """Make a sample of paths (horizon, m, draws) that are already drawn."""
    horizon, series, count = paths.shape
    return WholeSample(lambda: paths, (horizon, series, count), books, threads)


def host_sample(engine: Engine, request: Request, threads: int, memory_limit: int | None = None) -> Sample:
    """Make a sample in this process's memory. `memory_limit` is a Dask worker's, in bytes."""
    shape, size = request.shape, request.path_bytes + request.return_bytes
    draw = partial(engine.forecast, request.plan, request.task)
    if size <= _BATCH_BYTES or (request.keep_paths and _has_room(size, memory_limit)):
        return WholeSample(partial(draw, request.draws), shape, request.books, threads)
    parts = split_runs(request.draws, -(-size // _BATCH_BYTES))
    batches = [HostBatch(partial(draw, part), request.books, threads) for part in parts]
    keep_returns = _has_room(request.return_bytes, memory_limit)
    return BatchedSample(shape, request.books, batches, keep_paths=False, keep_returns=keep_returns)


def _has_room(size: int, memory_limit: int | None) -> bool:
    """Tell whether `size` bytes may be kept, given that questions may need as much again to work in."""
    used = psutil.Process().memory_info().rss
    if memory_limit and 2 * size > _SHARE_OF_LIMIT * memory_limit - used:
        return False
    if size <= _ALWAYS_KEPT_BYTES:
        return True
    from distributed.system import MEMORY_LIMIT  # It knows a container's limit, but is slow to import.

    free = min(MEMORY_LIMIT - used, psutil.virtual_memory().available)  # psutil sees only the host.
    return size <= min(_MOST_KEPT_BYTES, free // 2)
