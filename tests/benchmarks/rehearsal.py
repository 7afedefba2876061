"""Make a process look like one on a GPU machine. Each process of a rehearsal calls `install` as it starts."""

import os
import sys
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from benchmarks.gpu_sizes import TINY
from sgdlm.engines.cuda.engine import CudaEngine
from tests.engines.cuda import emulator

# Of the dev extra, which such a machine lacks.
ABSENT = ("arch", "arviz", "openpyxl", "playwright", "pypfopt", "sklearn", "statsmodels", "xdist", "yfinance")


def install():
    sys.modules.update(dict.fromkeys(ABSENT))
    _add_what_benchmarks_use(emulator.install())
    if os.environ.get("REHEARSAL_FAULT"):
        _plant_fault()


def _add_what_benchmarks_use(cupy):
    class Event:
        def record(self, stream):
            assert stream is cupy.streams.current, "the event would not bracket the kernel"
            self.time = time.perf_counter()

        def synchronize(self):
            self.reached = True

    def get_elapsed_time(start, end):
        assert end.reached, "CUDA would answer that it is not ready"
        return 1e3 * (end.time - start.time)

    vars(cupy.cuda).update(
        Event=Event,
        get_elapsed_time=get_elapsed_time,
        set_allocator=lambda allocator: None,
    )
    cupy.tile = lambda array, repeats: cupy.asarray(np.tile(array.get(), repeats))
    cupy.linalg = SimpleNamespace(slogdet=lambda array: [*map(cupy.asarray, np.linalg.slogdet(array.get()))])


def _plant_fault():
    """Forecasts 5% too wide, at a size that the engine's own check does not try."""
    sample = CudaEngine.sample

    def too_wide(engine, request):
        task = request.task
        if len(task.predictors) == TINY.series:
            task = replace(task, prior=task.prior._replace(variance=1.05**2 * task.prior.variance))
        return sample(engine, replace(request, task=task))

    CudaEngine.sample = too_wide
