"""Whether to use a GPU."""

import warnings
from functools import cache
from typing import get_args

from sgdlm.config import Device
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.cuda.presence import require_startup
from sgdlm.errors import DeviceError, InputError, SgdlmWarning
from sgdlm.smc.cuda.checks import check_particles
from sgdlm.smc.cuda.engine import CudaParticles


def checked_gpu(device: Device) -> CudaParticles | None:
    """None for the CPU. A GPU is used only once it has passed its check; `auto` takes the CPU if it fails."""
    if device not in get_args(Device):
        raise InputError(f"device: {device!r} is unknown. Use one of {', '.join(get_args(Device))}.")
    if device == "cpu":
        return None
    try:
        require_startup()
        return _working_gpu() if device == "cuda" or device_count() else None
    except DeviceError as error:
        if device == "cuda":
            raise
        warnings.warn(f"using the CPU, because the GPU does not work: {error}", SgdlmWarning, stacklevel=3)
        return None


@cache
def _working_gpu() -> CudaParticles:
    gpu = CudaParticles()
    check_particles(gpu)
    return gpu
