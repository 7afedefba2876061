"""Many small filters side by side, a row each."""

import math

from sgdlm.engines.cpu.compiling import kernel
from sgdlm.engines.cpu.lanes import Array
from sgdlm.smc.resampling.kernels import Scratch, resample_into
from sgdlm.smc.streams import ANCESTORS


@kernel
def resample_rows(
    settings: tuple[int, float, int],
    t: int,
    weights: Array,
    log_weights: Array,
    totals: Array,
    scratch: tuple[Array, ...],
    ancestors: Array,
) -> bool:
    """Resample the rows that need it, moving their mean weights into `totals`. Tells whether any did."""
    (seed, threshold, method), count, resampled = settings, weights.shape[1], False
    for row in range(len(weights)):
        own, chosen, mass, squares = weights[row], ancestors[row], 0.0, 0.0
        for i in range(count):
            mass += own[i]
            squares += own[i] * own[i]
        if mass * mass < threshold * count * squares:
            resample_into(
                method, own, count, mass, (seed, 0, row, t, ANCESTORS), Scratch(*scratch), chosen, count
            )
            totals[row] += math.log(mass / count)
            resampled = True
            for i in range(count):
                chosen[i] += row * count
                log_weights[row, i] = 0
        else:
            for i in range(count):
                chosen[i] = row * count + i
    return resampled
