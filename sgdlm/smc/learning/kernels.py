"""Particle learning on the CPU, a tile of particles at a time."""

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, kernel, routine
from sgdlm.engines.cpu.elementary import exp, log
from sgdlm.engines.cpu.lanes import WIDTH, Array, Lanes, load, maximum, minimum, splat, sqrt, store
from sgdlm.engines.cpu.philox import Site, philox
from sgdlm.engines.cpu.variates import box_muller, log_gamma
from sgdlm.engines.streams import KEPT, NORMAL, PRECISION
from sgdlm.smc.learning.cycle import (
    FIELDS,
    LEVEL,
    LOG_WEIGHT_LIMIT,
    NOISE_SCALE,
    NOISE_VARIANCE,
    PEAK,
    REPORTED,
    STEP_SCALE,
    STEP_VARIANCE,
    Move,
)
from sgdlm.smc.streams import MOVING

TILE = 256
_VECTORS = TILE // WIDTH


@inlined
def _field(tile: Array, field: int, vector: int) -> Lanes:
    return load(tile, field * _VECTORS + vector)


@inlined
def _set_field(tile: Array, field: int, vector: int, value: Lanes) -> None:
    store(tile, field * _VECTORS + vector, value)


@routine
def _move_level(move: Move, site: Site, tile: Array, vector: int) -> None:
    """Split the forecast's error into noise, a step, and the error of the starting level."""
    words = philox(site, NORMAL)
    first, second = box_muller(words[0], words[1])
    level, step_variance = _field(tile, LEVEL, vector), _field(tile, STEP_VARIANCE, vector)
    if move.observed:
        error, before = move.change - level, step_variance + move.spread
        noise_variance = _field(tile, NOISE_VARIANCE, vector)
        noise_share, step_share = noise_variance / (noise_variance + before), step_variance / before
        noise = noise_share * error + sqrt(noise_share * before) * first
        step = step_share * (error - noise) + sqrt(step_share * move.spread) * second
        _set_field(tile, LEVEL, vector, 0.0 - noise)
        _set_field(tile, NOISE_SCALE, vector, _field(tile, NOISE_SCALE, vector) + 0.5 * noise * noise)
    else:
        step = sqrt(step_variance) * second
        _set_field(tile, LEVEL, vector, level + step)
    _set_field(tile, STEP_SCALE, vector, _field(tile, STEP_SCALE, vector) + 0.5 * step * step)


@inlined
def _inverse_gamma(site: Site, variate: int, shape: float, scale: Lanes) -> Lanes:
    return scale * (1 / shape) * exp(0.0 - log_gamma(site, variate, shape))


@routine
def _draw_variances(move: Move, site: Site, tile: Array, vector: int) -> None:
    noise = _inverse_gamma(site, PRECISION, move.noise_shape, _field(tile, NOISE_SCALE, vector))
    step = _inverse_gamma(site, KEPT, move.step_shape, _field(tile, STEP_SCALE, vector))
    _set_field(tile, NOISE_VARIANCE, vector, noise)
    _set_field(tile, STEP_VARIANCE, vector, step)


@inlined
def _log_weight(move: Move, tile: Array, vector: int) -> Lanes:
    """Weigh for the next observation. The result is never NaN, so resampling stays inside its arrays."""
    if not move.next_observed:
        return splat(0.0)
    variance = _field(tile, NOISE_VARIANCE, vector) + _field(tile, STEP_VARIANCE, vector) + move.next_spread
    error = move.next_change - _field(tile, LEVEL, vector)
    return -0.5 * maximum(minimum(log(variance) + error * error / variance, 2 * LOG_WEIGHT_LIMIT), -1e3)


@routine
def _tally(tile: Array, count: int, log_weights: Array, tally: Array) -> None:
    level = noise = step = levels = noises = steps = 0.0
    peak = log_weights[0]
    for i in range(count):
        a, b, c = np.float64(tile[0, i]), np.float64(tile[1, i]), np.float64(tile[2, i])
        level, noise, step = level + a, noise + b, step + c
        levels, noises, steps = levels + a * a, noises + b * b, steps + c * c
        peak = max(peak, log_weights[i])
    tally[0], tally[1], tally[2] = level, noise, step
    tally[REPORTED], tally[REPORTED + 1], tally[REPORTED + 2] = levels, noises, steps
    tally[PEAK] = peak


@kernel
def advance(
    move: Move,
    seed: int,
    old: Array,
    ancestors: Array,
    new: Array,
    log_weights: Array,
    tallies: Array,
    tile: Array,
    start: int,
    stop: int,
) -> None:
    """Copy each ancestor, move it, and weigh it for the next observation. `tile` is (FIELDS, TILE)."""
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        for i in range(count):
            for field in range(FIELDS):
                tile[field, i] = old[np.uintp(ancestors[np.uintp(first + i)]), field]
        for vector in range(-(-count // WIDTH)):
            site = (seed, 0, first + vector * WIDTH, move.step, MOVING)
            _move_level(move, site, tile, vector)
            _draw_variances(move, site, tile, vector)
            store(log_weights, first // WIDTH + vector, _log_weight(move, tile, vector))
        for i in range(count):
            for field in range(FIELDS):
                new[np.uintp(first + i), field] = tile[field, i]
        _tally(tile, count, log_weights[first:], tallies[first // TILE])


@kernel
def exponentiate(weights: Array, peak: float, start: int, stop: int) -> None:
    for vector in range(start // WIDTH, -(-stop // WIDTH)):
        store(weights, vector, exp(load(weights, vector) - peak))
