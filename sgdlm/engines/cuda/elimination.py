"""The plan on the device, and the arrays with which a batch replays it."""

from typing import Any

import numpy as np

from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.plan import PANEL, Plan
from sgdlm.model.importance import BLOCK


class DevicePlan:
    def __init__(self, cupy: Any, plan: Plan) -> None:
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
        self.words = cupy.asarray(np.concatenate([sizes, starts, *lists]).astype(np.uint32))
        self.weights = cupy.asarray(plan.blank_entries[self.drawn :].astype(np.float32))

    @property
    def block_bytes(self) -> int:
        """What `Elimination` allocates for each block of draws."""
        return BLOCK * (4 * (self.drawn + self.scratch + self.size + 2) + 8) + 8 * self.size * (self.size + 1)


class Elimination:
    """Kernels fill `entries`; `run` then fills `log_det` and `sign`, and `solution` if asked."""

    def __init__(self, cupy: Any, launch: Launcher, plan: DevicePlan, blocks: int) -> None:
        self._launch, self._plan, self._blocks = launch, plan, blocks
        self.entries = cupy.empty((blocks, plan.drawn, BLOCK), np.float32)
        self.solution = cupy.empty((blocks, plan.size, BLOCK), np.float32)
        self.log_det = cupy.empty((blocks, BLOCK), np.float64)
        self.sign = cupy.empty((blocks, BLOCK), np.float32)
        self._doubtful = cupy.empty((blocks, BLOCK), np.int32)
        self._scratch = cupy.empty((blocks, plan.scratch, BLOCK), np.float32)
        self._dense = cupy.empty((blocks, plan.size + 1, plan.size), np.float64)

    def run(self, solve: bool) -> None:
        given = self._plan.words, self._plan.weights, self.entries, solve
        results = self._doubtful, self.log_det, self.sign, self.solution
        self._launch("eliminate", self._blocks, *given, self._scratch, *results)
        self._launch("eliminate_with_pivoting", self._blocks, *given, self._dense, *results)
