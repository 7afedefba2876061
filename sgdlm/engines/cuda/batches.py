"""Cut a range of draws into batches that fit on the device."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from sgdlm.engines.base import block_count
from sgdlm.engines.cuda.device import Device
from sgdlm.model.importance import BLOCK

Result = TypeVar("Result")

_MEMORY_SHARE = 0.8


def in_batches(
    device: Device, draws: range, block_bytes: int, work: Callable[[range], Result]
) -> Iterator[Result]:
    """`work` on consecutive batches. One that runs out of memory is tried again at half the size."""
    blocks = max(1, int(_MEMORY_SHARE * device.free_bytes()) // block_bytes)
    while draws:
        batch = draws[: blocks * BLOCK]
        try:
            result = work(batch)
        except device.cupy.cuda.memory.OutOfMemoryError:
            blocks = block_count(batch) // 2
            if blocks == 0:
                raise
        else:
            draws = draws[len(batch) :]
            yield result
