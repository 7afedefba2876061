"""The cycle of particle learning, each step spread over threads."""

from typing import Any

import numpy as np

from sgdlm.engines.cpu.lanes import WIDTH, allocate
from sgdlm.smc.learning.cycle import FIELDS, PEAK, Cycle, Learnt
from sgdlm.smc.learning.kernels import TILE, advance, exponentiate
from sgdlm.smc.resampling.kernels import TICKS
from sgdlm.smc.resampling.threads import CpuResampler, spread
from sgdlm.smc.streams import CHOOSING


def learn_on_cpu(cycle: Cycle, resampler: CpuResampler, threads: int) -> Learnt:
    """Run the cycle. `resampler` must be new, since step 0 takes its ancestors, which are all zero."""
    size = cycle.particles
    old, new = (np.empty((size, FIELDS), np.float32) for _ in range(2))
    old[:1] = cycle.origin
    weights, by_tile = allocate(-(-size // WIDTH)), np.empty((-(-size // TILE), PEAK + 1))
    tallies, ticks = np.empty((len(cycle.moves), PEAK + 1)), np.empty(len(cycle.moves) - 1)
    for move in cycle.moves:
        if move.step:
            spread(exponentiate, size, threads, weights, tallies[move.step - 1, PEAK])
            resampler.draw(move.method, weights, TICKS / size, (cycle.seed, 0, 0, move.step, CHOOSING))
            ticks[move.step - 1] = resampler.cumulative[-1]
        spread(_advance, size, threads, move, cycle.seed, old, resampler.ancestors, new, weights, by_tile)
        tallies[move.step] = by_tile.sum(axis=0)
        tallies[move.step, PEAK] = by_tile[:, PEAK].max()
        old, new = new, old
    return Learnt(tallies, ticks, old)


def _advance(*arguments: Any) -> None:
    """Call `advance` with a tile of this thread's own."""
    *shared, start, stop = arguments
    advance(*shared, np.ones((FIELDS, TILE), np.float32), start, stop)
