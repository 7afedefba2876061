"""The streams of `sgdlm.engines.streams`, for sixteen consecutive draws at once.

A *site* is (seed, moment, first draw, series, purpose + step): all of the key and counter but the last word.
In place of the first draw it may have each lane's own.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sgdlm.engines.cpu.compiling import inlined, routine
from sgdlm.engines.cpu.elementary import circle, log
from sgdlm.engines.cpu.lanes import (
    WIDTH,
    WORDS,
    Array,
    Lanes,
    Vector,
    bits_of,
    broadcast,
    every,
    fma,
    from_bits,
    from_unsigned,
    halves,
    joined,
    load,
    load_two,
    maximum,
    select,
    shuffle,
    splat,
    sqrt,
    store,
    store_two,
)
from sgdlm.engines.streams import KEY_STEPS, MULTIPLIERS, NORMAL, ROUNDS, WORD

Site = tuple[int, int, int | Lanes, int, int]

_PAIR = types.UniTuple(types.int64, 2)
_GROUP = 16
GAMMA_SCRATCH = 3 * _GROUP


@intrinsic
def philox(_: Any, site: Any, index: Any) -> Any:
    """Four words per lane, kept in 64-bit lanes meanwhile, where one instruction gives a whole product.

    A pair of series gives both results `joined`, in less time than one after the other.
    """
    kinds = [
        _PAIR if isinstance(kind, types.BaseTuple) else WORDS if kind == WORDS else types.int64
        for kind in (*site, index)
    ]
    copies = 2 if _PAIR in kinds else 1
    lanes, own_lanes = copies * WIDTH, list(range(WIDTH)) * copies
    result, wide = types.UniTuple(Vector(types.int32, lanes), 4), ir.VectorType(ir.IntType(64), lanes)

    def constant(value: int) -> Any:
        return ir.Constant(wide, [value] * lanes)

    def spread(builder: Any, kind: Any, value: Any) -> Any:
        if kind == WORDS:
            return builder.zext(shuffle(builder, value, own_lanes), wide)
        if kind == _PAIR:
            first, second = (broadcast(builder, builder.extract_value(value, i)) for i in range(2))
            return shuffle(builder, first, list(range(lanes)), second)
        return broadcast(builder, value, lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [*(builder.extract_value(args[0], i) for i in range(5)), args[1]]
        first, second, *words = map(partial(spread, builder), kinds, values)
        if kinds[2] != WORDS:
            words[0] = builder.add(words[0], ir.Constant(wide, own_lanes))
        for turn in range(ROUNDS):
            keys = [
                builder.add(k, constant(turn * s & WORD))
                for k, s in zip((first, second), KEY_STEPS, strict=True)
            ]
            left, right = (
                builder.mul(builder.and_(word, constant(WORD)), constant(multiplier))
                for word, multiplier in zip(words[::2], MULTIPLIERS, strict=True)
            )
            words = [
                builder.xor(builder.lshr(right, constant(32)), builder.xor(words[1], keys[0])),
                right,
                builder.xor(builder.lshr(left, constant(32)), builder.xor(words[3], keys[1])),
                left,
            ]
        narrow = context.get_value_type(result.dtype)
        return context.make_tuple(builder, result, [builder.trunc(word, narrow) for word in words])

    return result(types.Tuple(kinds[:5]), kinds[5]), generate


@inlined
def uniform(word: Lanes) -> Lanes:
    """Above zero; rounding may give one."""
    return fma(from_unsigned(word), 2.0**-32, 2.0**-33)


@inlined
def box_muller(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    radius = sqrt(log(uniform(first)) * -2.0)
    cosine, sine = circle(second)
    return radius * cosine, radius * sine


@routine
def fill_normals(site: Site, count: int, out: Array, start: int) -> None:
    """Write vectors from `start` on, rounded up to a multiple of four."""
    fours = (count + 3) >> 2
    # Two short loops, because the processor overlaps their iterations and could not those of one long one.
    for index in range(fours):
        a, b, c, d = philox(site, NORMAL + index)
        store_two(out, start + 4 * index, from_bits(joined(a, c)))
        store_two(out, start + 4 * index + 2, from_bits(joined(b, d)))
    for place in range(start, start + 4 * fours, 4):
        cosines, sines = box_muller(bits_of(load_two(out, place)), bits_of(load_two(out, place + 2)))
        (first, third), (second, fourth) = halves(cosines), halves(sines)
        store_two(out, place, joined(first, second))
        store_two(out, place + 2, joined(third, fourth))


@routine
def fill_normals_of_two(site: Site, count: int, out: Array, start: int, apart: int) -> None:
    """`fill_normals` of the site's series, and `apart` vectors later of the next series."""
    fours, both = (count + 3) >> 2, of_series(site, (site[3], site[3] + 1))
    for index in range(fours):
        words = philox(both, NORMAL + index)
        for i in range(4):
            store_two(out, start + 4 * index + i, from_bits(words[i]), apart)
    for place in range(start, start + 4 * fours, 2):
        radii, angles = bits_of(load_two(out, place, apart)), bits_of(load_two(out, place + 1, apart))
        cosines, sines = box_muller(radii, angles)
        store_two(out, place, cosines, apart)
        store_two(out, place + 1, sines, apart)


@inlined
def correlate(root: Array, j: int, first: int, normals: Array, start: int, out: Array) -> None:
    """Entries `first` and later of series j's Lz. Four at a time share their loads of z."""
    states = root.shape[1]
    in_fours = first + (states - first) % 4
    for row in range(first, in_fours):
        value = splat(0.0)
        for k in range(row + 1):
            value = fma(root[j, np.uintp(row), np.uintp(k)], load(normals, start + k), value)
        store(out, row, value)
    for row in range(in_fours, states, 4):
        p, q, r, s = np.uintp(row), np.uintp(row + 1), np.uintp(row + 2), np.uintp(row + 3)
        a = b = c = d = splat(0.0)
        for k in range(row + 1):
            z, column = load(normals, start + k), np.uintp(k)
            a, b = fma(root[j, p, column], z, a), fma(root[j, q, column], z, b)
            c, d = fma(root[j, r, column], z, c), fma(root[j, s, column], z, d)
        x, y, z = (
            load(normals, start + row + 1),
            load(normals, start + row + 2),
            load(normals, start + row + 3),
        )
        store(out, row, a)
        store(out, row + 1, fma(root[j, q, q], x, b))
        store(out, row + 2, fma(root[j, r, r], y, fma(root[j, r, q], x, c)))
        store(out, row + 3, fma(root[j, s, s], z, fma(root[j, s, r], y, fma(root[j, s, q], x, d))))


@inlined
def _log_remainder(t: Lanes, log_one_plus_t: Lanes) -> Lanes:
    """log(1 + t) less three terms of its series. That cancels for small t, so sum the rest there."""
    square = t * t
    series = fma(fma(fma(fma(fma(t, 1 / 9, -1 / 8), t, 1 / 7), t, -1 / 6), t, 1 / 5), t, -1 / 4)
    return select(
        square < 0.04, series * square * square, fma(square, fma(t, -1 / 3, 0.5), log_one_plus_t - t)
    )


@inlined
def _attempt(normal: Lanes, log_uniform: Lanes, shape: float) -> tuple[Lanes, Lanes]:
    """Marsaglia and Tsang's candidate, and whether it is accepted. A shape below one is raised by one."""
    centre = shape + (shape < 1) - 1 / 3
    shift = normal * (1 / math.sqrt(9 * centre))
    log_root = log(maximum(shift + 1.0, 1e-30))
    bound = _log_remainder(shift, log_root) * (3 * centre)
    return fma(log_root, 3.0, log(splat(centre / shape))), log_uniform < bound


@routine
def log_gamma(site: Site, variate: int, shape: float) -> Lanes:
    """log(G/shape) for G ~ Gamma(shape). Each lane keeps its first accepted attempt."""
    result = splat(0.0)
    done = result > 0.0
    for attempt in range(1000):  # Each succeeds at least 95% of the time.
        words = philox(site, variate + attempt)
        candidate, accepted = _attempt(box_muller(words[0], words[1])[0], log(uniform(words[2])), shape)
        if shape < 1:
            candidate = fma(log(uniform(words[3])), 1 / shape, candidate)
        result = select(done, result, candidate)
        done |= accepted
        if every(done):
            break
    return result


@inlined
def of_series(site: Site, series: int | tuple[int, int]) -> Any:
    return site[0], site[1], site[2], series, site[4]


@routine
def fill_log_gammas(site: Site, variate: int, shapes: Array, scratch: Array, out: Array) -> None:
    """`log_gamma` of every series, whichever one the site names. `scratch` has GAMMA_SCRATCH vectors.

    One gamma is a long chain of steps that wait for each other, so each step is taken for many in turn.
    """
    for first in range(0, len(shapes), _GROUP):
        count = min(_GROUP, len(shapes) - first)
        for i in range(0, count, 2):
            radii, angles, tests, _ = philox(of_series(site, (first + i, first + i + 1)), variate)
            store_two(scratch, i, from_bits(radii))
            store_two(scratch, _GROUP + i, from_bits(angles))
            store_two(scratch, 2 * _GROUP + i, from_bits(tests))
        for i in range(0, count, 2):
            radii, angles = bits_of(load_two(scratch, i)), bits_of(load_two(scratch, _GROUP + i))
            store_two(scratch, i, box_muller(radii, angles)[0])
        for i in range(2 * _GROUP, 2 * _GROUP + count, 2):
            store_two(scratch, i, log(uniform(bits_of(load_two(scratch, i)))))
        for j in range(first, first + count):
            normal, log_uniform = load(scratch, j - first), load(scratch, 2 * _GROUP + j - first)
            value, accepted = _attempt(normal, log_uniform, shapes[j])
            if shapes[j] < 1:
                value = log_gamma(of_series(site, j), variate, shapes[j])
            elif not every(accepted):
                value = select(accepted, value, log_gamma(of_series(site, j), variate + 1, shapes[j]))
            store(out, j, value)
