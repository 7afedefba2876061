import pytest

from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.cuda.engine import CudaEngine
from tests.engines.cuda.emulator import emulated

CUDA = ["emulated", pytest.param("gpu", marks=pytest.mark.gpu)]
# Asked before any test can install the emulator, which must never pass for a real device.
HAS_DEVICE = device_count() > 0


def _on(kind):
    if kind == "emulated":
        with emulated():
            yield CudaEngine()
    elif HAS_DEVICE:
        yield CudaEngine()
    else:
        pytest.skip("needs a CUDA device")


@pytest.fixture(params=CUDA)
def cuda_engine(request):
    """The CUDA engine on the CPU shim, then on a real device."""
    yield from _on(request.param)


@pytest.fixture(params=["cpu", *CUDA])
def engine(request):
    """Each tuned engine in turn."""
    yield from [CpuEngine()] if request.param == "cpu" else _on(request.param)
