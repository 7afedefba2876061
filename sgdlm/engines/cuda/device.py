"""Find a CUDA device, give each caller a stream on it, and turn its failures into DeviceError."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from sgdlm.engines.base import block_count
from sgdlm.engines.cuda.constants import STATIC_SHARED_BYTES
from sgdlm.engines.cuda.memory import Gate, Memory
from sgdlm.engines.cuda.transfers import upload_together
from sgdlm.errors import DeviceError
from sgdlm.model.importance import BLOCK

Result = TypeVar("Result")

DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
EXTRAS = (
    "sgdlm[cuda13], or sgdlm[cuda12] if nvidia-smi shows CUDA 12 or the card is older than sm_75 (V100, P100)"
)
_WAY_OUT = "Check `nvidia-smi` and CUDA_VISIBLE_DEVICES, or use --device cpu."
_MOST_BLOCKS = 1024  # Larger batches are no faster, and take memory from others who use the card.


def _has_driver() -> bool:
    try:
        ctypes.CDLL(DRIVER)
    except OSError:
        return False
    return True


def device_count() -> int:
    """Count the devices that CuPy can see, or return 0 if it or the driver is missing or broken."""
    if not _has_driver():
        return 0
    try:
        return int(import_module("cupy").cuda.runtime.getDeviceCount())
    except (ImportError, OSError, RuntimeError):
        return 0


def one_line(error: Exception) -> str:
    # CuPy wraps a failed import in a page of advice, with the cause at its end.
    cause = error.__cause__ or error
    return f"{type(cause).__name__}: {' '.join(str(cause).split())[:300]}"


class OutOfDeviceMemory(DeviceError):
    pass


class Device:
    """The device that is current at construction, usable from several threads at once."""

    def __init__(self) -> None:
        try:
            self.cupy: Any = import_module("cupy")
        except (ImportError, OSError, RuntimeError) as error:
            raise DeviceError(
                f"the CUDA engine needs CuPy ({one_line(error)}). Install {EXTRAS}, or use --device cpu."
            ) from error
        if not _has_driver():
            raise DeviceError(f"no NVIDIA driver was found: {DRIVER} cannot be loaded. {_WAY_OUT}")
        self.memory, self._gate = Memory(self.cupy), Gate()
        # CuPy's pool keeps freed memory for the stream that allocated it, so streams are used again.
        self._idle_streams: dict[bool, list[Any]] = {False: [], True: []}
        runtime = self.cupy.cuda.runtime
        try:
            self._number = runtime.getDevice()
            card = runtime.getDeviceProperties(self._number)
            _, total = runtime.memGetInfo()  # This needs a context, and so makes one.
            self._lasting_stream = self.cupy.cuda.Stream(non_blocking=True)
        except (OSError, RuntimeError) as error:
            raise DeviceError(f"no CUDA device can be used ({one_line(error)}). {_WAY_OUT}") from error
        self.description = f"{card['name'].decode()}, {total / 2**30:.1f} GiB"
        # The dynamic shared memory that a block may ask for.
        self.shared_bytes = (
            max(card["sharedMemPerBlock"], card["sharedMemPerBlockOptin"]) - STATIC_SHARED_BYTES
        )

    @contextmanager
    def use(self, urgent: bool = False, alone: bool = False, wait: bool = True) -> Iterator[None]:
        """Give the caller its own stream, and `wait` for its work on leaving. Uses must not be nested.

        Another stream may then use the arrays made here, but must keep them alive until it has finished too:
        a freed array's memory is at once the first stream's to use again.
        """
        cupy, admitted = self.cupy, self._gate.alone if alone else self._gate.together
        try:
            with admitted(), cupy.cuda.Device(self._number), self._stream(urgent, wait):
                yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise OutOfDeviceMemory(
                f"{self.description} is out of memory, even for the smallest batch. Stop other programs "
                "on it, use fewer series or parents, or use --device cpu."
            ) from error
        # CuPy's runtime, driver and NVRTC errors are all RuntimeErrors.
        except (OSError, RuntimeError, cupy.cuda.compiler.CompileException) as error:
            raise DeviceError(
                f"{self.description} failed ({one_line(error)}). Run `sgdlm doctor`, or use --device cpu."
            ) from error

    def run(self, work: Callable[[], Result], urgent: bool = False, wait: bool = True) -> Result:
        """Do `work` beside other callers. If memory runs out, try once more alone and with no draws kept."""
        with suppress(OutOfDeviceMemory), self.use(urgent, wait=wait):
            return work()
        with self.use(urgent, alone=True):
            self.memory.clear()
            return work()

    def queue(self, work: Callable[[], Result], urgent: bool = False) -> tuple[Result, Any]:
        """Run `work` without waiting for the device. Wait for the returned event before using its arrays."""
        return self.run(lambda: (work(), self.cupy.cuda.get_current_stream().record()), urgent, wait=False)

    def in_batches(
        self, draws: range, block_bytes: int, work: Callable[[range], Result], urgent: bool = False
    ) -> list[Result]:
        """Do `work` on batches that fit. One that runs out of memory is tried again at half the size."""
        results, most = [], _MOST_BLOCKS
        while draws:
            with self.memory.claim(block_bytes, min(most, block_count(draws)), urgent) as blocks:
                try:
                    results.append(work(draws[: blocks * BLOCK]))
                except self.cupy.cuda.memory.OutOfMemoryError:
                    most = blocks // 2
                    if most == 0:
                        raise
                else:
                    draws = draws[blocks * BLOCK :]
        return results

    def upload(self, *arrays: np.ndarray) -> list[Any]:
        """Upload the arrays in one copy, each flattened. Their memory is freed when all of them are."""
        return upload_together(self.cupy, *arrays)

    def upload_for_all(self, *arrays: np.ndarray) -> list[Any]:
        """Upload arrays that any stream may read at once.

        They have a stream apart, or the pool might cut them from a large free block, which they would pin.
        """
        with self._lasting_stream:
            uploaded = self.upload(*arrays)
        self._lasting_stream.synchronize()
        return uploaded

    @contextmanager
    def _stream(self, urgent: bool, wait: bool) -> Iterator[None]:
        idle = self._idle_streams[urgent]
        try:
            stream = idle.pop()
        except IndexError:
            stream = self.cupy.cuda.Stream(non_blocking=True, priority=-1 if urgent else 0)  # Lower is first.
        try:
            with stream:
                yield
        finally:
            if wait:
                stream.synchronize()
            idle.append(stream)
