"""The part of CuPy that the package uses, stricter than the real one, with kernels run by the shim."""

import threading
import weakref
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np

from tests.engines.cuda import shim
from tests.engines.cuda.fake_streams import Accesses, Stream, Streams


class OutOfMemoryError(MemoryError):
    pass


class CompileException(Exception):
    pass


class DeviceArray:
    """It has no arithmetic or indexing: only a kernel or `get` can reach its values."""

    def __init__(self, cupy, values):
        self._cupy, self._values = cupy, values
        self.shape, self.dtype = values.shape, values.dtype
        self._accesses = Accesses(cupy.streams)

    def get(self):
        self._accesses.note(writes=False)
        self._cupy.streams.current.synchronize()
        with self._cupy._lock:
            self._cupy.downloaded += self._values.nbytes
            self._cupy.downloads.append(self.shape)
        return self._values.copy()

    def __array__(self, *args, **kwargs):
        raise TypeError("a device array was used on the host")


def _as_argument(value):
    """Its type's code, and an array that holds what the kernel receives."""
    if isinstance(value, DeviceArray):
        return value.dtype.str[1:] + "*", np.array(value._values.ctypes.data, np.uintp)
    if isinstance(value, np.generic):
        return value.dtype.str[1:], np.array(value)
    return f"host {type(value).__name__}", None


class FakeCupy:
    """Allocations beyond `capacity` fail, whatever `memory` reports. Traffic is counted in bytes."""

    def __init__(self, memory=2**28, sanitizer=None):
        self.memory = self.capacity = memory
        self.used = self.refusals = self.uploaded = self.downloaded = 0
        self.launches, self.downloads = [], []
        self.streams = Streams()
        self.before_launch = lambda name, arguments: None
        self._lock = threading.RLock()
        self._sanitizer = sanitizer
        self.cuda = SimpleNamespace(
            Device=lambda number: nullcontext(),
            Stream=partial(Stream, self.streams),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            compiler=SimpleNamespace(CompileException=CompileException),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1,
                getDevice=lambda: 0,
                getDeviceProperties=lambda number: {"name": b"CPU emulation of a CUDA device"},
                memGetInfo=lambda: (self.memory - self.used, self.memory),
            ),
        )

    def get_default_memory_pool(self):
        return SimpleNamespace(total_bytes=lambda: self.used, free_all_blocks=lambda: None)

    def _release(self, size, accesses):
        accesses.free()
        with self._lock:
            self.used -= size

    def _adopt(self, values):
        with self._lock:
            if self.used + values.nbytes > self.capacity:
                self.refusals += 1
                raise OutOfMemoryError(f"out of memory allocating {values.nbytes} bytes")
            self.used += values.nbytes
        array = DeviceArray(self, values)
        weakref.finalize(array, self._release, values.nbytes, array._accesses)
        return array

    def empty(self, shape, dtype):
        """Filled with NaN or -1, so that reading before writing shows."""
        values = np.empty(shape, dtype)
        values.reshape(-1).view(np.uint8)[:] = 0xFF
        return self._adopt(values)

    def zeros(self, shape, dtype):
        return self._adopt(np.zeros(shape, dtype))

    def asarray(self, values):
        assert values.flags.c_contiguous, "CuPy would keep this order, which kernels do not expect"
        self.uploaded += values.nbytes
        return self._adopt(values.copy())

    def RawKernel(self, source, name, options=()):
        def launch(grid, block, arguments):
            (blocks,), (threads,) = grid, block
            if not (0 < blocks < 2**31 and 0 < threads <= 1024):
                raise RuntimeError("CUDA_ERROR_INVALID_VALUE: invalid argument")
            typed = [_as_argument(argument) for argument in arguments]
            given, wanted = [code for code, _ in typed], shim.signature(source, self._sanitizer, name)
            if given != [code.removeprefix("const:") for code in wanted]:
                raise TypeError(f"{name} takes {wanted}, but was given {given}")
            self.before_launch(name, arguments)
            for argument, code in zip(arguments, wanted, strict=True):
                if isinstance(argument, DeviceArray):
                    argument._accesses.note(writes=not code.startswith("const:"))
            self.launches.append((name, blocks))
            shim.launch(source, self._sanitizer, name, blocks, threads, [value for _, value in typed])

        return launch
