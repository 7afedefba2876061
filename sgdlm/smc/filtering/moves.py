"""How each built-in model proposes and weighs its particles, sixteen at a time.

A move reads the state from `source`, writes it to `room.state`, adds to the log weights, and returns the
part of the log weight that all particles share. Float32 cannot resolve a cent at a price of 100,000, so
the first row of a state is an offset from `memory[ORIGIN]`, a float64 that follows the particles.
"""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from sgdlm.engines.cpu.compiling import inlined, routine
from sgdlm.engines.cpu.elementary import exp, log
from sgdlm.engines.cpu.lanes import (
    FLOATS,
    WIDTH,
    WORDS,
    Array,
    Lanes,
    fma,
    fms,
    load,
    minimum,
    select,
    splat,
    sqrt,
    store,
    to_signed,
)
from sgdlm.engines.cpu.philox import Site, philox
from sgdlm.engines.cpu.variates import fill_normals, uniform
from sgdlm.smc.streams import REGIME

LOCAL_LEVEL, VOLATILITY, REGIMES = range(3)
# What a filter remembers between ticks, besides its particles.
ESS, LOG_TOTAL, ORIGIN, OFFSET, SCALE, STREAK, SHORT, LONG, SPREAD, HIGH = range(10)
# The first row of the regime model's table holds its noise; each later one a regime, then cumulative odds.
DRIFT, THETA, MU, SIGMA, RHO, COMPLEMENT, ODDS = range(7)

_LOG_TWO_PI = math.log(2 * math.pi)
_HIGHEST_LOG_VOLATILITY = 40.0  # Its variance must fit in float32.


@routine
def move_level(table: Array, source: Array, room: Any, site: Site, y: float) -> float:
    vectors, memory = len(room.weights) // WIDTH, room.memory
    variance, step = table[0, 0], math.sqrt(table[0, 1]) if site[3] else 0.0
    fill_normals(site, vectors, room.noise, 0)
    shift = memory[OFFSET]
    memory[ORIGIN] += shift
    observed = not math.isnan(y)
    target, scale = (y - memory[ORIGIN], math.sqrt(0.5 / variance)) if observed else (0.0, 0.0)
    for v in range(vectors):
        level = fma(load(room.noise, v), step, load(source, v) - shift)
        error = (level - target) * scale
        store(room.state, v, level)
        store(room.log_weights, v, fms(error, error, load(room.log_weights, v)))
    return -0.5 * (_LOG_TWO_PI + math.log(variance))


@routine
def move_volatility(table: Array, source: Array, room: Any, site: Site, y: float) -> float:
    vectors = len(room.weights) // WIDTH
    mu, phi, sigma = table[0, 0], table[0, 1], table[0, 2]
    fill_normals(site, vectors, room.noise, 0)
    observed = not math.isnan(y)
    for v in range(vectors):
        x = fma(load(room.noise, v), sigma, fma(load(source, v), phi, (1 - phi) * mu))
        volatility = exp(minimum(x * 0.5, _HIGHEST_LOG_VOLATILITY))
        store(room.state, v, x)
        store(room.state, vectors + v, volatility)
        if observed:
            z = splat(y) / volatility
            store(room.log_weights, v, fms(fma(z, z, x), 0.5, load(room.log_weights, v)))
    return -0.5 * _LOG_TWO_PI


@intrinsic
def _pick(_: Any, choices: Any, indices: Any) -> Any:
    """Lane i is lane `indices[i]` of `choices`. LLVM makes this one permutation where it can."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        for place in map(ir.IntType(32), range(WIDTH)):
            chosen = builder.extract_element(args[0], builder.extract_element(args[1], place))
            result = builder.insert_element(result, chosen, place)
        return result

    return FLOATS(FLOATS, WORDS), generate


@inlined
def _of_regime(lookup: Array, column: int, regime: Lanes) -> Lanes:
    return _pick(load(lookup, column), to_signed(regime))


@routine
def _switch_regimes(table: Array, source: Array, room: Any, site: Site) -> None:
    vectors = len(room.weights) // WIDTH
    for group in range((vectors + 3) >> 2):
        a, b, c, d = philox((site[0], site[1], site[2], site[3], REGIME << 24), group)
        store(room.noise, 4 * group, uniform(a))
        store(room.noise, 4 * group + 1, uniform(b))
        store(room.noise, 4 * group + 2, uniform(c))
        store(room.noise, 4 * group + 3, uniform(d))
    kept = vectors + 3  # past the uniforms
    for v in range(vectors):
        store(room.noise, kept + v, load(source, 2 * vectors + v))
        store(room.state, 2 * vectors + v, 0.0)
    # With these loops the other way round, LLVM would pick lane by lane.
    for boundary in range(len(table) - 2):
        for v in range(vectors):
            odds = _of_regime(room.lookup, ODDS + boundary, load(room.noise, kept + v))
            new = select(load(room.noise, v) > odds, boundary + 1.0, load(room.state, 2 * vectors + v))
            store(room.state, 2 * vectors + v, new)


@routine
def _drift_prices(source: Array, room: Any, shift: float) -> None:
    vectors = len(room.weights) // WIDTH
    for v in range(vectors):
        drift = _of_regime(room.lookup, DRIFT, load(room.state, 2 * vectors + v))
        store(room.state, v, load(source, v) - shift + drift)


@routine
def _set_volatilities(source: Array, room: Any) -> None:
    vectors = len(room.weights) // WIDTH
    for v in range(vectors):
        store(room.state, 3 * vectors + v, exp(minimum(load(source, vectors + v), _HIGHEST_LOG_VOLATILITY)))


@routine
def _shock_prices_given_y(room: Any, noise_variance: float) -> None:
    """Draw the prices given y, the origin, so that a precise observation does not wipe out the particles."""
    vectors, noise_sd = len(room.weights) // WIDTH, math.sqrt(noise_variance)
    for v in range(vectors):
        volatility, shock = load(room.state, 3 * vectors + v), load(room.noise, 2 * v)
        root = 1.0 / sqrt(fma(volatility, volatility, noise_variance))
        z = load(room.state, v) * root
        store(room.log_weights, v, fms(z * z, 0.5, load(room.log_weights, v)))
        store(room.state, v, fma(z, noise_sd, volatility * shock) * root * noise_sd)
        store(room.noise, 2 * v, fms(z, volatility, shock * noise_sd) * root)
    for v in range(vectors):
        volatility = load(room.state, 3 * vectors + v)
        log_variance = log(fma(volatility, volatility, noise_variance))
        store(room.log_weights, v, fms(log_variance, 0.5, load(room.log_weights, v)))


@routine
def _shock_log_volatilities(source: Array, room: Any) -> None:
    vectors, lookup, scale = len(room.weights) // WIDTH, room.lookup, room.memory[SCALE]
    for v in range(vectors):
        regime, level = load(room.state, 2 * vectors + v), load(source, vectors + v)
        own = _of_regime(lookup, COMPLEMENT, regime) * load(room.noise, 2 * v + 1)
        shock = fma(_of_regime(lookup, RHO, regime), load(room.noise, 2 * v), own)
        level = fma(_of_regime(lookup, THETA, regime), _of_regime(lookup, MU, regime) - level, level)
        store(room.state, vectors + v, fma(_of_regime(lookup, SIGMA, regime) * scale, shock, level))


@routine
def jitter(room: Any, site: Site, width: float) -> None:
    """Add noise to the log-volatilities that resampling has copied. Each tick redraws the prices anyway."""
    vectors = len(room.weights) // WIDTH
    fill_normals(site, vectors, room.noise, 0)
    for v in range(vectors):
        store(room.spare, vectors + v, fma(load(room.noise, v), width, load(room.spare, vectors + v)))


@routine
def move_regimes(table: Array, source: Array, room: Any, site: Site, y: float) -> float:
    """Take one tick of the regime model, in short loops whose iterations the processor can overlap."""
    vectors, memory = len(room.weights) // WIDTH, room.memory
    for regime in range(len(table) - 1):
        for column in range(table.shape[1]):
            room.lookup[column * WIDTH + regime] = table[regime + 1, column]
    _switch_regimes(table, source, room, site)
    fill_normals(site, 2 * vectors, room.noise, 0)
    origin = memory[ORIGIN] + memory[OFFSET] if math.isnan(y) else y
    _drift_prices(source, room, origin - memory[ORIGIN])
    memory[ORIGIN] = origin
    _set_volatilities(source, room)
    if math.isnan(y):
        for v in range(vectors):
            price = fma(load(room.state, 3 * vectors + v), load(room.noise, 2 * v), load(room.state, v))
            store(room.state, v, price)
    else:
        _shock_prices_given_y(room, table[0, 0])
    _shock_log_volatilities(source, room)
    _set_volatilities(room.state, room)
    return -0.5 * _LOG_TWO_PI
