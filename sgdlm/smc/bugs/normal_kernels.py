"""The normal law in one pass. An argument has one value for each particle, or one for all."""

import math

import numpy as np
from numpy.random import Generator

from sgdlm.engines.cpu.compiling import inlined, kernel
from sgdlm.engines.cpu.lanes import WIDTH, Array
from sgdlm.engines.cpu.variates import fill_normals
from sgdlm.smc.streams import NOISE

_LOG_TAU = math.log(math.tau)
_HUGE = 1e300
_LOG_HUGE = math.log(_HUGE)
_FEWEST = 512  # Below this, the call costs more than it saves.


@kernel
def _fill(seed: int, moment: int, vectors: int, out: Array) -> None:
    fill_normals((seed, 0, 0, moment, NOISE << 24), vectors, out, 0)


def standard_normals(rng: Generator, count: int) -> np.ndarray:
    """Draw with the engines' generator, in float32, which is several times faster than NumPy's."""
    if count < _FEWEST:
        return rng.standard_normal(count)
    vectors = -(-count // WIDTH)
    noise = np.empty((vectors + 3) * WIDTH, np.float32)
    _fill(*divmod(int(rng.bit_generator.random_raw()), 2**32), vectors, noise)
    return noise[:count]


@inlined
def _own(values: Array, particle: int) -> float:
    return values[0] if len(values) == 1 else values[particle]


@inlined
def _centre(mean: Array, particle: int) -> float:
    value = _own(mean, particle)
    return value if abs(value) < math.inf else math.nan


@inlined
def _scale(precision: float) -> float:
    return 1 / math.sqrt(precision) if precision > 0 else math.nan


@kernel
def scale_and_shift(noise: Array, mean: Array, precision: Array, out: Array) -> None:
    if len(precision) == 1:
        scale = _scale(precision[0])
        for i in range(len(out)):
            out[i] = noise[i] * scale + _centre(mean, i)
    else:
        for i in range(len(out)):
            out[i] = noise[i] * _scale(precision[i]) + _centre(mean, i)


@inlined
def _log_density(offset: float, precision: float, log_precision: float) -> float:
    if precision == math.inf:  # An overflow must not give inf - inf.
        precision, log_precision = _HUGE, _LOG_HUGE
    if precision == 0:
        log_precision = math.nan
    return -0.5 * (precision * (offset * offset) - log_precision + _LOG_TAU)


@kernel
def log_densities(x: Array, mean: Array, precision: Array, log_precision: Array, out: Array) -> None:
    """Write normal log densities to `out`. NumPy supplies `log_precision`, since it vectorises logs."""
    if len(precision) == 1:
        for i in range(len(out)):
            out[i] = _log_density(_own(x, i) - _centre(mean, i), precision[0], log_precision[0])
    else:
        for i in range(len(out)):
            out[i] = _log_density(_own(x, i) - _centre(mean, i), precision[i], log_precision[i])
