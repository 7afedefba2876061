"""Find a CUDA device, give each caller a stream on it, and turn its failures into DeviceError."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sgdlm.engines.cuda.gate import Gate
from sgdlm.engines.cuda.memory import Memory
from sgdlm.errors import DeviceError

Result = TypeVar("Result")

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


class OutOfDeviceMemory(DeviceError):
    pass


class Device:
    """The device that is current at construction, usable from several threads at once."""

    def __init__(self) -> None:
        self.cupy = _import_cupy()
        if not _has_driver():
            raise DeviceError(f"no NVIDIA driver was found: {_DRIVER} cannot be loaded. {_WAY_OUT}")
        self.memory, self._gate = Memory(self.cupy), Gate()
        # CuPy's pool keeps freed memory for the stream that allocated it, so streams are used again.
        self._idle_streams: dict[bool, list[Any]] = {False: [], True: []}
        runtime = self.cupy.cuda.runtime
        try:
            self._number = runtime.getDevice()
            name = runtime.getDeviceProperties(self._number)["name"].decode()
            _, total = runtime.memGetInfo()  # This needs a context, and so makes one.
            self._lasting_stream = self.cupy.cuda.Stream(non_blocking=True)
        except (OSError, RuntimeError) as error:
            raise DeviceError(f"no CUDA device can be used ({_one_line(error)}). {_WAY_OUT}") from error
        self.description = f"{name}, {total / 2**30:.1f} GiB"

    @contextmanager
    def use(self, urgent: bool = False, alone: bool = False) -> Iterator[None]:
        """A stream of the caller's own, whose work is finished on leaving. Uses must not be nested.

        Another stream may then use the arrays made here, but must keep them alive until it has finished too:
        a freed array's memory is at once the first stream's to use again.
        """
        cupy, admitted = self.cupy, self._gate.alone if alone else self._gate.together
        try:
            with admitted(), cupy.cuda.Device(self._number), self._stream(urgent):
                yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise OutOfDeviceMemory(
                f"{self.description} is out of memory, even for the smallest batch. Stop other programs "
                "on it, use fewer series or parents, or use --device cpu."
            ) from error
        # CuPy's runtime, driver and NVRTC errors are all RuntimeErrors.
        except (OSError, RuntimeError, cupy.cuda.compiler.CompileException) as error:
            raise DeviceError(
                f"{self.description} failed ({_one_line(error)}). Run `sgdlm doctor`, or use --device cpu."
            ) from error

    def run(self, work: Callable[[], Result], urgent: bool = False) -> Result:
        """`work` beside other callers. If memory runs out, once more alone and with no draws kept."""
        with suppress(OutOfDeviceMemory), self.use(urgent):
            return work()
        with self.use(urgent, alone=True):
            self.memory.clear()
            return work()

    def upload(self, values: ArrayLike, dtype: type | None = None) -> Any:
        return self.cupy.asarray(np.ascontiguousarray(values, dtype))

    def upload_for_all(self, values: ArrayLike, dtype: type) -> Any:
        """An array that any stream may read at once.

        It has a stream apart, or the pool might cut it from a large free block, which it would then pin.
        """
        with self._lasting_stream:
            array = self.upload(values, dtype)
        self._lasting_stream.synchronize()
        return array

    @contextmanager
    def _stream(self, urgent: bool) -> Iterator[None]:
        idle = self._idle_streams[urgent]
        try:
            stream = idle.pop()
        except IndexError:
            stream = self.cupy.cuda.Stream(non_blocking=True, priority=-1 if urgent else 0)  # Lower is first.
        try:
            with stream:
                yield
        finally:
            stream.synchronize()
            idle.append(stream)
