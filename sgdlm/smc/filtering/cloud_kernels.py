"""Passes over float64 particles that would each take NumPy several. Nothing is checked."""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from sgdlm.engines.cpu.compiling import kernel
from sgdlm.engines.cpu.lanes import Array
from sgdlm.engines.cpu.philox import Site
from sgdlm.smc.resampling.kernels import Scratch, resample_into
from sgdlm.smc.streams import ANCESTORS


@intrinsic
def _plus(_: Any, total: Any, term: Any) -> Any:
    """An addition that may be reordered, so that a sum vectorises. NaN and infinity keep their meaning."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args, flags=("reassoc",))

    return types.float64(types.float64, types.float64), generate


@kernel
def normalise(weights: Array) -> tuple[float, float]:
    """Normalise in place weights whose largest is one. Return their old sum, and the effective size."""
    total = squares = 0.0
    for i in range(len(weights)):
        total = _plus(total, weights[i])
        squares = _plus(squares, weights[i] * weights[i])
    scale = 1 / total
    for i in range(len(weights)):
        weights[i] *= scale
    return total, total * total / squares


@kernel
def draw_ancestors(method: int, weights: Array, site: Site, scratch: tuple[Array, ...], out: Array) -> None:
    """Resample normalised weights. `scratch` is a plain tuple, which Numba takes faster than a named one."""
    resample_into(method, weights, len(weights), 1.0, site, Scratch(*scratch), out, len(out))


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
    """Resample filters that run side by side, a row each, and tell whether any row needed it.

    The log of a resampled row's mean weight moves into `totals`.
    """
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


@kernel
def weighted_moments(cells: Array, weights: Array, means: Array, variances: Array) -> None:
    """Write each row's weighted mean and variance, ignoring whatever particles of no weight hold."""
    for row in range(len(cells)):
        x, mean, variance = cells[row], 0.0, 0.0
        for i in range(len(weights)):
            term = weights[i] * x[i]
            mean = _plus(mean, term if weights[i] > 0 else 0.0)
        for i in range(len(weights)):
            term = weights[i] * (x[i] - mean) ** 2
            variance = _plus(variance, term if weights[i] > 0 else 0.0)
        means[row], variances[row] = mean, variance
