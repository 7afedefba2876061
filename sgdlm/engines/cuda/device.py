"""Find a CUDA device, and turn its failures into DeviceError."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from sgdlm.errors import DeviceError

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_WAY_OUT = "Check `nvidia-smi` and CUDA_VISIBLE_DEVICES, or use --device cpu."


def _has_driver() -> bool:
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True


def device_count() -> int:
    """How many devices CuPy can see; 0 if it or the driver is missing or broken."""
    if not _has_driver():
        return 0
    try:
        return int(import_module("cupy").cuda.runtime.getDeviceCount())
    except (ImportError, OSError, RuntimeError):
        return 0


def _one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _import_cupy() -> Any:
    try:
        return import_module("cupy")
    except (ImportError, OSError, RuntimeError) as error:
        raise DeviceError(
            f"the CUDA engine needs CuPy ({_one_line(error)}). Install sgdlm[cuda12] or sgdlm[cuda13] "
            "to match the driver, or use --device cpu."
        ) from error


class Device:
    """The device that is current at construction, usable from any thread."""

    def __init__(self) -> None:
        self.cupy = _import_cupy()
        if not _has_driver():
            raise DeviceError(f"no NVIDIA driver was found: {_DRIVER} cannot be loaded. {_WAY_OUT}")
        self._lock = threading.RLock()
        runtime = self.cupy.cuda.runtime
        try:
            self._number = runtime.getDevice()
            name = runtime.getDeviceProperties(self._number)["name"].decode()
            _, total = runtime.memGetInfo()  # This needs a context, and so makes one.
        except (OSError, RuntimeError) as error:
            raise DeviceError(f"no CUDA device can be used ({_one_line(error)}). {_WAY_OUT}") from error
        self.description = f"{name}, {total / 2**30:.1f} GiB"

    @contextmanager
    def use(self) -> Iterator[None]:
        """Callers take turns, so that each can size its batches to all the free memory."""
        cupy = self.cupy
        try:
            with self._lock, cupy.cuda.Device(self._number):
                yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise DeviceError(
                f"{self.description} is out of memory, even for the smallest batch. Stop other programs "
                "on it, use fewer series or parents, or use --device cpu."
            ) from error
        # CuPy's runtime, driver and NVRTC errors are all RuntimeErrors.
        except (OSError, RuntimeError, cupy.cuda.compiler.CompileException) as error:
            raise DeviceError(
                f"{self.description} failed ({_one_line(error)}). Run `sgdlm doctor`, or use --device cpu."
            ) from error

    def free_bytes(self) -> int:
        pooled = self.cupy.get_default_memory_pool().free_bytes()
        return int(self.cupy.cuda.runtime.memGetInfo()[0] + pooled)
