"""The part of CuPy that the package uses, stricter than the real one, with kernels run by the shim."""

import threading
import weakref
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np

from sgdlm.engines.cuda.constants import STATIC_SHARED_BYTES
from tests.engines.cuda import shim
from tests.engines.cuda.fake_streams import Accesses, Stream, Streams

# What a block may have without asking, and what it may ask for on an H100.
_USUAL_SHARED_BYTES, _MOST_SHARED_BYTES = 48 * 1024, 227 * 1024


class OutOfMemoryError(MemoryError):
    pass


class CompileException(Exception):
    pass


class DeviceArray:
    """It has no arithmetic: only a kernel or `get` can reach its values. A buffer of bytes can be cut up."""

    def __init__(self, cupy, values, base=None):
        self._cupy, self._values, self._base = cupy, values, base
        self.shape, self.dtype = values.shape, values.dtype
        self._accesses = base._accesses if base else Accesses(cupy.streams)

    def __getitem__(self, part):
        assert self.dtype == np.uint8 and part.step is None and 0 <= part.start < part.stop <= self.shape[0]
        return DeviceArray(self._cupy, self._values[part], self)

    def view(self, dtype):
        return DeviceArray(self._cupy, self._values.view(dtype), self)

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
        assert value._values.ctypes.data % 16 == 0, "a kernel's widest loads would be misaligned"
        return value.dtype.str[1:] + "*", np.array(value._values.ctypes.data, np.uintp)
    if isinstance(value, np.generic):
        return value.dtype.str[1:], np.array(value)
    return f"host {type(value).__name__}", None


class RawKernel:
    """It takes every kernel with dynamic shared memory to declare as much static as the engine allows."""

    def __init__(self, cupy, source, name, options=()):
        self._cupy, self._source, self._name = cupy, source, name
        self._kernel, self._most_shared = None, _USUAL_SHARED_BYTES - STATIC_SHARED_BYTES

    def compile(self):
        self._kernel = self._kernel or shim.Kernel(self._source, self._cupy.sanitizer, self._name)

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._most_shared

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size + STATIC_SHARED_BYTES > self._cupy.shared_bytes:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        self._most_shared = size

    def __call__(self, grid, block, arguments, *, shared_mem=0):
        self.compile()
        cupy, kernel, (blocks,), (threads,) = self._cupy, self._kernel, grid, block
        if not (
            0 < blocks < 2**31 and 0 < threads <= kernel.most_threads and shared_mem <= self._most_shared
        ):
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        typed = [_as_argument(argument) for argument in arguments]
        given = [code for code, _ in typed]
        if given != [code.removeprefix("const:") for code in kernel.signature]:
            raise TypeError(f"{self._name} takes {kernel.signature}, but was given {given}")
        cupy.before_launch(self._name, arguments)
        for argument, code in zip(arguments, kernel.signature, strict=True):
            if isinstance(argument, DeviceArray):
                argument._accesses.note(writes=not code.startswith("const:"))
        cupy.launches.append((self._name, blocks))
        kernel.launch(blocks, threads, shared_mem, [value for _, value in typed])


class FakeCupy:
    """Allocations beyond `capacity` fail, whatever `memory` reports. Traffic is counted in bytes."""

    def __init__(self, memory=2**28, sanitizer=None, shared_bytes=_MOST_SHARED_BYTES):
        self.memory = self.capacity = memory
        self.used = self.refusals = self.uploaded = self.downloaded = 0
        self.launches, self.uploads, self.downloads = [], [], []
        self.streams = Streams()
        self.before_launch = lambda name, arguments: None
        self._lock = threading.RLock()
        self.sanitizer, self.shared_bytes = sanitizer, shared_bytes
        self.RawKernel = partial(RawKernel, self)
        card = {
            "name": b"CPU emulation of a CUDA device",
            "sharedMemPerBlock": _USUAL_SHARED_BYTES,
            "sharedMemPerBlockOptin": shared_bytes,
        }
        self.cuda = SimpleNamespace(
            Device=lambda number: nullcontext(),
            Stream=partial(Stream, self.streams),
            get_current_stream=lambda: self.streams.current,
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            compiler=SimpleNamespace(CompileException=CompileException),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1,
                getDevice=lambda: 0,
                getDeviceProperties=lambda number: card,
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
        self.uploads.append(values.shape)
        return self._adopt(values.copy())
