import subprocess
import sys

import pytest

from sgdlm.engines.cuda import device
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.errors import DeviceError
from tests.engines.cuda.emulator import emulated


def fail(*_):
    raise RuntimeError("cudaErrorUnknown:\nunknown error")


def test_without_a_driver_cupy_is_never_imported():
    script = (
        "import sys; from sgdlm.engines.cuda import device, engine; device.DRIVER = 'no-such-library.so';"
        "assert device.device_count() == 0 and 'cupy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_without_cupy_the_extras_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(device, "_has_driver", lambda: True)
    assert device.device_count() == 0
    with pytest.raises(DeviceError, match=r"sgdlm\[cuda13\], or sgdlm\[cuda12\]"):
        CudaEngine()


def test_a_missing_driver_is_named():
    with emulated():
        device._has_driver = lambda: False  # Leaving `emulated` restores it.
        with pytest.raises(DeviceError, match="no NVIDIA driver"):
            CudaEngine()


@pytest.mark.parametrize("call", ["getDevice", "memGetInfo"], ids=["no device", "no context"])
def test_an_unusable_device_is_refused_in_one_line(call):
    with emulated() as cupy:
        setattr(cupy.cuda.runtime, call, fail)
        with pytest.raises(DeviceError, match=r"cudaErrorUnknown: unknown error.*--device cpu"):
            CudaEngine()


def test_a_later_failure_is_a_device_error():
    with emulated(), pytest.raises(DeviceError, match="cudaErrorUnknown"), device.Device().use():
        fail()
