"""The whole filter for the built-in models, in one kernel that can stop and resume at any tick."""

import math
from typing import NamedTuple

from sgdlm.engines.cpu.compiling import kernel, routine
from sgdlm.engines.cpu.elementary import exp
from sgdlm.engines.cpu.lanes import (
    WIDTH,
    Array,
    absolute,
    fma,
    lane,
    load,
    maximum,
    select,
    splat,
    store,
    total,
)
from sgdlm.smc.filtering import moves
from sgdlm.smc.filtering.calibration import Calibration, calibrate
from sgdlm.smc.filtering.moves import ESS, HIGH, LOG_TOTAL, OFFSET, ORIGIN, REGIMES, SCALE, SPREAD
from sgdlm.smc.resampling.kernels import Scratch, resample_into
from sgdlm.smc.streams import JITTER, NOISE, RESAMPLING

# Columns of the output. A mean and a variance for each row of the state follow, then regime probabilities.
LOG_PREDICTIVE, ESS_COLUMN, RESAMPLED, SCALE_COLUMN, HIGH_COLUMN, MOMENTS = range(6)
LOG_VOLATILITY_ROW, REGIME_ROW, VOLATILITY_ROW = 1, 2, 3

_BLOCK = 64  # vectors summed in float32 before the sum moves to float64
_NEGLIGIBLE = -40.0  # Smaller weights count as zero, so that their squares stay clear of denormals.


class Room(NamedTuple):
    """Rows are padded to whole vectors with particles of no weight."""

    state: Array  # (rows, padded)
    spare: Array  # the rows that resampling must carry over
    log_weights: Array
    weights: Array
    noise: Array
    lookup: Array  # a vector for each column of the table, a lane for each regime
    ancestors: Array
    memory: Array


@routine
def _inherit(room: Room) -> None:
    for row in range(len(room.spare)):
        source, target = room.state[row], room.spare[row]
        for i in range(len(room.ancestors)):
            target[i] = source[room.ancestors[i] & 0x7FFFFFFF]  # The mask spares a test for negatives.
    for i in range(len(room.ancestors)):
        room.log_weights[i] = 0
    room.memory[LOG_TOTAL] = math.log(len(room.ancestors))


@routine
def _weigh(room: Room) -> tuple[float, float]:
    """Set the weights and the ESS. Gives the weights' sum, and the log of the factor by which it grew."""
    vectors, highest = len(room.weights) // WIDTH, splat(-math.inf)
    for v in range(vectors):
        highest = maximum(load(room.log_weights, v), highest)
    best = lane(highest, 0)
    for i in range(1, WIDTH):
        best = max(best, lane(highest, i))
    mass = squares = 0.0
    for start in range(0, vectors, _BLOCK):
        first = second = splat(0.0)
        for v in range(start, min(start + _BLOCK, vectors)):
            relative = load(room.log_weights, v) - best
            weight = select(relative > _NEGLIGIBLE, exp(maximum(relative, _NEGLIGIBLE)), 0.0)
            store(room.log_weights, v, relative)
            store(room.weights, v, weight)
            first, second = first + weight, fma(weight, weight, second)
        mass, squares = mass + total(first), squares + total(second)
    before, room.memory[LOG_TOTAL] = room.memory[LOG_TOTAL], math.log(mass)
    room.memory[ESS] = mass * mass / squares if mass else 0.0
    return mass, best + room.memory[LOG_TOTAL] - before


@routine
def _sums(weights: Array, values: Array, centre: float) -> tuple[float, float]:
    vectors, linear, square = len(weights) // WIDTH, 0.0, 0.0
    for start in range(0, vectors, _BLOCK):
        first = second = splat(0.0)
        for v in range(start, min(start + _BLOCK, vectors)):
            offset = load(values, v) - centre
            weighted = load(weights, v) * offset
            first, second = first + weighted, fma(weighted, offset, second)
        linear, square = linear + total(first), square + total(second)
    return linear, square


@routine
def _mass_of(weights: Array, regimes: Array, regime: int) -> float:
    vectors, mass = len(weights) // WIDTH, 0.0
    for start in range(0, vectors, _BLOCK):
        part = splat(0.0)
        for v in range(start, min(start + _BLOCK, vectors)):
            part += select(absolute(load(regimes, v) - regime) < 0.5, load(weights, v), 0.0)
        mass += total(part)
    return mass


@routine
def _summarise(kind: int, room: Room, mass: float, out: Array) -> None:
    rows = len(room.state)
    for row in range(rows):
        if kind == REGIMES and row == REGIME_ROW:
            for regime in range(len(out) - MOMENTS - 2 * rows):
                out[MOMENTS + 2 * rows + regime] = _mass_of(room.weights, room.state[row], regime) / mass
        else:
            # Two passes: raw float32 moments cancel.
            mean = _sums(room.weights, room.state[row], 0.0)[0] / mass
            out[MOMENTS + 2 * row] = mean
            out[MOMENTS + 2 * row + 1] = _sums(room.weights, room.state[row], mean)[1] / mass
    room.memory[OFFSET] = out[MOMENTS]
    out[MOMENTS] += room.memory[ORIGIN]


@kernel
def advance(
    model: tuple[int, Array, bool, tuple],
    settings: tuple[int, float, int],
    arrays: tuple,
    spares: tuple,
    first: int,
    y: Array,
    out: Array,
) -> int:
    """Fill a row of `out` for each observation, and give how many. Plain tuples are quicker to pass."""
    (kind, table, calibrating, limits), (seed, threshold, method) = model, settings
    room, scratch, rules = Room(*arrays), Scratch(*spares), Calibration(*limits)
    count, memory = len(room.ancestors), room.memory
    for tick in range(len(y)):
        row, t, source = out[tick], first + tick, room.state
        if memory[ESS] < count * (max(threshold, rules.alert_threshold) if memory[HIGH] else threshold):
            site, mass = (seed, 0, 0, t, RESAMPLING << 24), math.exp(memory[LOG_TOTAL])
            resample_into(method, room.weights, count, mass, site, scratch, room.ancestors, count)
            _inherit(room)
            source, row[RESAMPLED] = room.spare, 1
            bandwidth = rules.alert_bandwidth if memory[HIGH] else rules.bandwidth
            if calibrating and bandwidth:
                moves.jitter(room, (seed, 0, 0, t, JITTER << 24), bandwidth * memory[SPREAD])
        site = (seed, 0, 0, t, NOISE << 24)
        if kind == moves.LOCAL_LEVEL:
            shared = moves.move_level(table, source, room, site, y[tick])
        elif kind == moves.VOLATILITY:
            shared = moves.move_volatility(table, source, room, site, y[tick])
        else:
            shared = moves.move_regimes(table, source, room, site, y[tick])
        mass, growth = _weigh(room)
        if mass == 0:
            row[LOG_PREDICTIVE] = -math.inf
            for column in range(SCALE_COLUMN, len(row)):
                row[column] = math.nan
            return tick + 1
        _summarise(kind, room, mass, row)
        if kind == REGIMES:
            memory[SPREAD] = math.sqrt(row[MOMENTS + 2 * LOG_VOLATILITY_ROW + 1])
        if not math.isnan(y[tick]):
            row[LOG_PREDICTIVE] = shared + growth
            if calibrating:
                calibrate(rules, memory, memory[ESS] / count, row[MOMENTS + 2 * VOLATILITY_ROW])
        row[ESS_COLUMN], row[SCALE_COLUMN], row[HIGH_COLUMN] = memory[ESS], memory[SCALE], memory[HIGH]
    return len(y)
