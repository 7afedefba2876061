"""The engine for this process's own device."""

from collections.abc import Callable
from typing import TypeVar

from sgdlm.config import Device
from sgdlm.engines.checks import check_engine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.cuda.presence import require_startup
from sgdlm.errors import DeviceError, warn

Gpu = TypeVar("Gpu")


def local_engine(device: Device, threads: int | None) -> CpuEngine | CudaEngine:
    return gpu_if_usable(device, _checked_engine) or CpuEngine(threads)


def gpu_if_usable(device: Device, start: Callable[[], Gpu]) -> Gpu | None:
    """Return the GPU that `start` opens and checks, or None for the CPU, which `auto` takes on failure."""
    if device == "cpu":
        return None
    try:
        require_startup()
        return start() if device == "cuda" or device_count() else None
    except DeviceError as error:
        if device == "cuda":
            raise
        warn(f"using the CPU, because the GPU does not work: {error}")
        return None


def _checked_engine() -> CudaEngine:
    engine = CudaEngine()
    check_engine(engine, engine.description)
    return engine
