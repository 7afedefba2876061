"""The baseline: dense NumPy and LAPACK, with NumPy's own generator and one process per core."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.engines.base import ForecastTask, ImportanceTask, split
from sgdlm.engines.cpu.samples import host_sample
from sgdlm.engines.dense import DenseEngine
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.engines.streams import Stream, Variates
from sgdlm.model.arrays import Floats, Singles
from sgdlm.model.importance import ImportanceSums


class NumPyVariates(Variates):
    """Much faster than Philox written in NumPy, which would flatter the ratios."""

    def __init__(self, stream: Stream, draws: range, series: int) -> None:
        self._generator = np.random.default_rng([*stream, draws.start])
        self._size = len(draws), series

    def normals(self, step: int, count: int) -> Floats:
        return self._generator.standard_normal((*self._size, count))

    def log_gamma(self, step: int, variate: int, shape: Floats) -> Floats:
        return np.log(self._generator.gamma(shape, 1 / shape, self._size))


def _one_thread() -> None:
    threadpool_limits(1)


class Baseline(LocalEngine):
    def __init__(self, processes: int) -> None:
        self._processes, self._dense = processes, DenseEngine(NumPyVariates)
        self._pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _one_thread)

    def __enter__(self) -> "Baseline":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        work = partial(self._dense.importance_sums, plan, task)
        return ImportanceSums.pool(*self._pool.map(work, split(draws, self._processes)))

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        work = partial(self._dense.forecast, plan, task)
        return np.concatenate(list(self._pool.map(work, split(draws, self._processes))), axis=-1)

    def sample(self, request: Request) -> Sample:
        return host_sample(self, request, self._processes)
