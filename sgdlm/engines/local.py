"""The engine for this process's own device."""

import warnings

from sgdlm.config import Device
from sgdlm.engines.checks import check_engine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.cuda.presence import require_startup
from sgdlm.errors import DeviceError, SgdlmWarning


def local_engine(device: Device, threads: int | None) -> CpuEngine | CudaEngine:
    """A GPU is used only once it has passed its check. `auto` takes the CPU if it does not."""
    if device == "cpu":
        return CpuEngine(threads)
    try:
        require_startup()
        if device == "auto" and not device_count():
            return CpuEngine(threads)
        engine = CudaEngine()
        check_engine(engine, engine.description)
    except DeviceError as error:
        if device == "cuda":
            raise
        warnings.warn(f"using the CPU, because the GPU does not work: {error}", SgdlmWarning, stacklevel=2)
        return CpuEngine(threads)
    return engine
