"""What runs on a worker. It keeps its checked engine and the latest plans, and nothing that a retry needs.

Arguments come as pickles: arrays that Dask unpacks may be read-only, for which kernels would compile anew.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker, secede
from threadpoolctl import ThreadpoolController

from sgdlm.config import Device
from sgdlm.engines.checks import check_engine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.cuda.presence import require_startup, startup_failure
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.engines.turns import Turns
from sgdlm.errors import DeviceError

_KEPT_RUNS, _KEPT_PLANS = 4, 8
_turns = Turns()


class Lease(NamedTuple):
    """One run's use of the workers. Each has its own check, since a device can fail between runs."""

    device: Device
    run: str


@cache
def _shared_engine(device: Device, threads: int, memory_limit: int | None) -> LocalEngine:
    """Return this worker's engine. Runs that overlap share it, and so one account of its memory."""
    if device == "cpu":
        return CpuEngine(threads, memory_limit)
    require_startup()
    return CudaEngine()


@lru_cache(_KEPT_RUNS)
def _checked_engine(lease: Lease) -> tuple[LocalEngine, float]:
    # A CUDA worker that failed to get a context still takes tasks, so trust only the check.
    here = get_worker()
    engine = _shared_engine(lease.device, here.state.nthreads, here.memory_manager.memory_limit)
    return engine, check_engine(engine, engine.description)


@lru_cache(_KEPT_PLANS)
def _plan(packed: bytes) -> Plan:
    """Unpickle a plan into the same object each day, so that engines keep their workspaces for it."""
    return pickle.loads(packed)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _engine(lease: Lease, urgent: bool) -> Iterator[LocalEngine]:
    engine, _ = _checked_engine(lease)
    with np.errstate(over="ignore", invalid="ignore"):  # The client tells of paths that overflow.
        if engine.overlaps:
            yield engine
        else:
            with _turns.take(urgent), _blas().limit(limits=1):
                yield engine


def gpu_state() -> bool | str:
    """Tell whether this worker has a GPU, or else why the one that it has cannot start."""
    return startup_failure() or device_count() > 0


def enlist(lease: Lease, client_version: str) -> str:
    """Describe this worker's engine, or raise if it must not be used."""
    if version("sgdlm") != client_version:
        raise DeviceError(f"it has sgdlm {version('sgdlm')}, and the client has {client_version}")
    engine, error = _checked_engine(lease)
    return f"{engine.description}, within {error:.0e} of the dense reference"


def draw(lease: Lease, plan: bytes, task: bytes, draws: range, method: str) -> Any:
    """Call the engine's `importance_sums` or `forecast`, as `method` says."""
    with _engine(lease, urgent=True) as engine:
        return getattr(engine, method)(_plan(plan), pickle.loads(task), draws)


def analyse(lease: Lease, plan: bytes, request: bytes, draws: range, analysis: bytes) -> Any:
    """Analyse a whole day. The task leaves Dask's thread pool, so that a share of an update can run."""
    secede()
    with _engine(lease, urgent=False) as engine:
        return engine.analyse(_request(plan, request, draws), pickle.loads(analysis))


def open_share(lease: Lease, plan: bytes, request: bytes, draws: range) -> Sample:
    """Open this worker's share of a sample. Dask keeps it here while the client asks questions of it."""
    return _checked_engine(lease)[0].sample(_request(plan, request, draws))


def answer(lease: Lease, share: Sample, question: bytes) -> Any:
    with _engine(lease, urgent=True):
        return share.ask(pickle.loads(question))


def _request(plan: bytes, packed: bytes, draws: range) -> Request:
    task, books, keep_paths = pickle.loads(packed)
    return Request(_plan(plan), task, draws, books, keep_paths)
