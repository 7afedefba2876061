"""Cut a range of draws into batches whose working space fits on the device."""

from collections.abc import Callable
from typing import TypeVar

from sgdlm.engines.base import block_count
from sgdlm.engines.cuda.device import Device
from sgdlm.model.importance import BLOCK

Result = TypeVar("Result")

_MOST_BLOCKS = 1024  # Larger batches are no faster, and take memory from others who use the card.


def in_batches(
    device: Device, draws: range, block_bytes: int, work: Callable[[range], Result], urgent: bool = False
) -> list[Result]:
    """`work` on consecutive batches. One that runs out of memory is tried again at half the size."""
    results, most = [], _MOST_BLOCKS
    while draws:
        with device.memory.claim(block_bytes, min(most, block_count(draws)), urgent) as blocks:
            try:
                results.append(work(draws[: blocks * BLOCK]))
            except device.cupy.cuda.memory.OutOfMemoryError:
                most = blocks // 2
                if most == 0:
                    raise
            else:
                draws = draws[blocks * BLOCK :]
    return results
