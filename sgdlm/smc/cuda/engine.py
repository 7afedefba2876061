"""Launch the kernels. Between the first upload and the last download the host only queues work."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sgdlm.engines.base import block_count
from sgdlm.engines.cpu.philox import Site
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.model.arrays import Floats
from sgdlm.smc.learning.cycle import FIELDS, PEAK, Cycle, Learnt
from sgdlm.smc.resampling.kernels import CUTPOINT, TICKS
from sgdlm.smc.streams import CHOOSING, MOVING

SOURCE = Path(__file__).with_name("kernels.cu")


class _Resampler:
    """Draws `n` offspring of `size` particles into `ancestors`, by any method but the residual."""

    def __init__(self, cupy: Any, launch: Launcher, size: int, n: int) -> None:
        self._launch, self._size, self._n = launch, size, n
        self.blocks = block_count(range(size))
        self.cumulative, self._totals = cupy.empty(size, np.uint64), cupy.empty(self.blocks, np.uint64)
        self.ancestors, self._cuts = cupy.zeros(n, np.int32), cupy.empty(n, np.int32)

    def draw(self, method: int, weights: Any, scale: float, site: Site) -> None:
        launch, size, n, blocks = self._launch, self._size, self._n, self.blocks
        launch("sum_within_blocks", blocks, weights, size, scale, self.cumulative, self._totals)
        launch("sum_across_blocks", 1, self._totals, blocks)
        launch("add_block_offsets", blocks, self._totals, size, self.cumulative)
        seed, _, _, step, purpose = map(np.uint32, site)
        shared = seed, step, purpose, self.cumulative, size, n
        launch("find_cuts", blocks, method, *shared, self._cuts if method == CUTPOINT else self.ancestors)
        if method == CUTPOINT:
            launch("look_up", block_count(range(n)), *shared, self._cuts, self.ancestors)


class CudaParticles:
    def __init__(self) -> None:
        self._device = Device()
        self.description = self._device.description
        self._launch = Launcher(self._device, SOURCE)

    def resample(self, method: int, shares: Floats, n: int, site: Site) -> NDArray[np.int32]:
        """Draw `n` ancestors by `shares`, which sum to one at most."""
        cupy = self._device.cupy
        with self._device.use():
            resampler = _Resampler(cupy, self._launch, len(shares), n)
            resampler.draw(method, cupy.asarray(shares), TICKS, site)
            return resampler.ancestors.get()

    def learn(self, cycle: Cycle) -> Learnt:
        cupy, launch, size, steps = self._device.cupy, self._launch, cycle.particles, len(cycle.moves)
        with self._device.use():
            resampler = _Resampler(cupy, launch, size, size)
            blocks, stream = resampler.blocks, (np.uint32(cycle.seed), np.uint32(MOVING))
            old = cupy.asarray(cycle.origin)
            buffers = [cupy.empty((size, FIELDS), np.float32) for _ in range(2)]
            weights, by_block = cupy.empty(size, np.float64), cupy.empty((blocks, PEAK + 1), np.float64)
            tallies, ticks = cupy.empty((steps, PEAK + 1), np.float64), cupy.empty(steps - 1, np.float64)
            for move in cycle.moves:
                if move.step:
                    launch("exponentiate", blocks, move.step, tallies, size, weights)
                    resampler.draw(
                        move.method, weights, TICKS / size, (cycle.seed, 0, 0, move.step, CHOOSING)
                    )
                new = buffers[move.step % 2]
                launch(
                    "advance", blocks, *move, *stream, size, old, resampler.ancestors, new, weights, by_block
                )
                launch(
                    "summarise", 1, move.step, by_block, blocks, resampler.cumulative, size, tallies, ticks
                )
                old = new
            return Learnt(tallies.get(), ticks.get(), old.get())
