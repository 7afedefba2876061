"""Whether to use a GPU."""

from functools import cache

from sgdlm.config import Device
from sgdlm.engines.local import gpu_if_usable
from sgdlm.smc.cuda.checks import check_particles
from sgdlm.smc.cuda.engine import CudaParticles


def checked_gpu(device: Device) -> CudaParticles | None:
    """Return a GPU that has passed its check, or None for the CPU, which `auto` takes if the check fails."""
    return gpu_if_usable(device, _working_gpu)


@cache
def _working_gpu() -> CudaParticles:
    gpu = CudaParticles()
    check_particles(gpu)
    return gpu
