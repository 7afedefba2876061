"""The plan on the device, and the arrays with which a batch replays it."""

from contextlib import suppress
from typing import Any

import numpy as np

from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.plan import PANEL, Plan
from sgdlm.model.importance import BLOCK

# Of the pivoting space. A thread block has one matrix, and one is allowed whatever its size.
_MOST_MATRICES, _MOST_DENSE_BYTES = 256, 2**30


class DevicePlan:
    def __init__(self, device: Device, plan: Plan) -> None:
        head, size, *lists = plan.schedule
        panels = plan.tail // PANEL
        self.size = size
        self.drawn = plan.graph.series * (plan.graph.slots + 1)
        # As `Workspace` in elimination.cuh divides it.
        self.scratch = size + len(plan.schedule.upper_column) + PANEL * plan.tail
        self.scratch += PANEL**2 * panels * (panels + 1) // 2
        # As `Plan` in plan.cuh reads it: four sizes, where each list starts, then the lists.
        sizes = [head, size, self.drawn, self.scratch]
        starts = np.cumsum([len(sizes) + len(lists), *map(len, lists[:-1])])
        self.words = device.upload_for_all(np.concatenate([sizes, starts, *lists]), np.uint32)
        self.weights = device.upload_for_all(plan.blank_entries[self.drawn :], np.float32)

    @property
    def block_bytes(self) -> int:
        """What `Elimination` allocates for each block of draws."""
        return BLOCK * (4 * (self.drawn + self.scratch + self.size + 2) + 8)


class Elimination:
    """Kernels fill `entries`; `run` then fills `log_det` and `sign`, and `solution` if asked."""

    def __init__(self, cupy: Any, launch: Launcher, plan: DevicePlan, blocks: int) -> None:
        self._cupy, self._launch, self._plan, self._blocks = cupy, launch, plan, blocks
        self.entries = cupy.empty((blocks, plan.drawn, BLOCK), np.float32)
        self.solution = cupy.empty((blocks, plan.size, BLOCK), np.float32)
        self.log_det = cupy.empty((blocks, BLOCK), np.float64)
        self.sign = cupy.empty((blocks, BLOCK), np.float32)
        self._doubtful = cupy.empty((blocks, BLOCK), np.int32)
        self._scratch = cupy.empty((blocks, plan.scratch, BLOCK), np.float32)

    def run(self, solve: bool) -> None:
        given = self._plan.words, self._plan.weights, self.entries, solve
        results = self._doubtful, self.log_det, self.sign, self.solution
        counter = self._cupy.zeros(1, np.int32)
        self._launch("eliminate", self._blocks, *given, self._scratch, counter, *results)
        if doubts := int(counter.get()[0]):
            dense = self._pivoting_space(doubts)
            self._launch("eliminate_with_pivoting", dense.shape[0], *given, dense, doubts, *results)

    def _pivoting_space(self, doubts: int) -> Any:
        size = self._plan.size
        matrices = min(doubts, _MOST_MATRICES, _MOST_DENSE_BYTES // (8 * size * (size + 1)))
        while matrices > 1:
            with suppress(self._cupy.cuda.memory.OutOfMemoryError):
                return self._cupy.empty((matrices, size + 1, size), np.float64)
            matrices //= 2
        return self._cupy.empty((1, size + 1, size), np.float64)
