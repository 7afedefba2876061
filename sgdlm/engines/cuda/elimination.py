"""A plan's lists on the device, and the launches that eliminate a batch of draws by them."""

from typing import Any, NamedTuple

import numpy as np

from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.cuda.rounds import make_rounds
from sgdlm.engines.cuda.shapes import choose_shape
from sgdlm.engines.plan import Plan
from sgdlm.model.importance import BLOCK

# Of the workspaces in global memory, and of the matrices for pivoting. One is allowed whatever its size.
_MOST_SPARE_BYTES, _MOST_DENSE_BYTES = 2**31, 2**28
_SPARES_PER_BLOCK = 8  # of draws. With 10,000 draws that is more than a large card runs at once.


class DevicePlan:
    """A plan's lists on the device: for solutions if `solve`, and otherwise for determinants alone."""

    def __init__(self, device: Device, plan: Plan, solve: bool, shared_bytes: int) -> None:
        plan = plan if solve else plan.cycles
        graph, schedule = plan.graph, plan.schedule
        self.shape, tail = choose_shape(schedule, shared_bytes)
        rounds = make_rounds(plan, self.shape, tail, solve)
        self.drawn, self.cells, self.rows = graph.series * (graph.slots + 1), rounds.size, int(schedule.size)

        row = np.repeat(np.arange(self.rows), np.diff(schedule.entry_start))
        weights = plan.blank_entries[self.drawn :].astype(np.float32)
        *lists, shared_weights, places, sources, positions = device.upload_for_all(
            *(rounds.homes, rounds.starts, rounds.steps, rounds.answers, weights),
            row * self.rows + schedule.entry_column,
            schedule.entry_index.astype(np.int32),
            schedule.position.astype(np.int32),
        )
        solved = len(rounds.answers)
        sizes = rounds.head, tail, self.cells, rounds.head_rounds, len(rounds.starts) - 1
        # The arguments with which `eliminate` and `eliminate_with_pivoting` begin.
        self.planned = *sizes, self.drawn, len(weights), solved, *lists, shared_weights
        self.careful = self.rows, len(row), self.drawn, solved, places, sources, shared_weights, positions

    @property
    def block_bytes(self) -> int:
        """What `Elimination` allocates for each block of draws, but for the pivoting space."""
        spare = 0 if self.shape.in_shared else 4 * self.cells * _SPARES_PER_BLOCK
        return BLOCK * (4 * self.drawn + 12) + spare


class Destination(NamedTuple):
    """Series j of the batch's draw d goes to place `offset + j * columns + d` of the flattened `array`."""

    columns: int
    offset: np.int64
    array: Any


class Elimination:
    """A drawing kernel fills `entries` for `count` draws. `run` then fills `log_det` and `sign`."""

    def __init__(self, cupy: Any, launch: Launcher, plan: DevicePlan, count: int) -> None:
        self._launch, self._plan, self._count = launch, plan, count
        blocks = -(-count // BLOCK)
        self.entries = cupy.empty((blocks * BLOCK // 4, plan.drawn, 4), np.float32)
        self.log_det, self.sign = cupy.empty(count, np.float64), cupy.empty(count, np.float32)
        if plan.shape.in_shared:
            self._grid, self._shared_bytes, self._spare = count, 4 * plan.cells, self.sign  # never used
        else:
            spares = min(count, _SPARES_PER_BLOCK * blocks, max(_MOST_SPARE_BYTES // (4 * plan.cells), 1))
            self._grid, self._shared_bytes = spares, 0
            self._spare = cupy.empty((spares, plan.cells), np.float32)
        self._matrices = min(blocks, max(_MOST_DENSE_BYTES // (8 * plan.rows**2), 1))
        self._pivoting_space = (
            cupy.empty((self._matrices, plan.rows, plan.rows), np.float64),
            cupy.empty((self._matrices, 2, plan.rows), np.int32),
        )

    def run(self, solution: Destination | None = None) -> None:
        """Queue the elimination without waiting for it. A plan for solutions needs a destination."""
        plan, shape = self._plan, self._plan.shape
        solution = solution or Destination(0, np.int64(0), self.sign)
        batch = self._count, self.entries, self.log_det, self.sign, *solution
        self._launch(
            "eliminate",
            self._grid,
            *(*plan.planned, self._spare, *batch),
            threads=shape.threads,
            shared_bytes=self._shared_bytes,
            sizes=shape.sizes,
        )
        self._launch("eliminate_with_pivoting", self._matrices, *plan.careful, *self._pivoting_space, *batch)
