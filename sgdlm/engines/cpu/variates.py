"""The normals and gammas of `sgdlm.engines.streams`, for sixteen draws at once.

One variate is a long chain of steps that wait for each other. So each step is taken for a group of series in
a short loop, whose iterations the processor overlaps, and two vectors are `joined` where registers allow.
"""

import math

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, routine
from sgdlm.engines.cpu.elementary import circle, log
from sgdlm.engines.cpu.lanes import (
    WIDTH,
    Array,
    Lanes,
    bits_of,
    every,
    fma,
    from_bits,
    from_unsigned,
    joined,
    load,
    load_two,
    maximum,
    select,
    splat,
    sqrt,
    store,
    store_two,
)
from sgdlm.engines.cpu.philox import Site, of_series, philox
from sgdlm.engines.streams import NORMAL

GROUP = WIDTH  # so that one vector holds a number for each of its series
# The gammas' scratch has three vectors for each series of a group, and then one for each constant of `_law`.
_SHIFTS, _BOUNDS, _TESTS, _LAWS = range(0, 4 * GROUP, GROUP)
GAMMA_SCRATCH = _LAWS + 3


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
def fill_normals(site: Site, count: int, out: Array, start: int, group: int = 1, apart: int = 0) -> None:
    """Write `count` vectors, rounded up to a multiple of four, from `start` on.

    With a `group` of series, from the site's on, each begins `apart` vectors after the last, clear of those.
    """
    fours = (count + 3) >> 2
    for index in range(fours):
        for i in range(group):
            a, b, c, d = philox(of_series(site, site[3] + i), NORMAL + index)
            store_two(out, start + i * apart + 4 * index, from_bits(joined(a, c)))
            store_two(out, start + i * apart + 4 * index + 2, from_bits(joined(b, d)))
    for index in range(fours):
        for i in range(group):
            place = start + i * apart + 4 * index
            cosines, sines = box_muller(bits_of(load_two(out, place)), bits_of(load_two(out, place + 2)))
            store_two(out, place, cosines, 2)
            store_two(out, place + 1, sines, 2)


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
def _law(shape: float) -> tuple[float, float, float]:
    """Marsaglia and Tsang's c, 3d and d/shape. A shape below one is raised by one."""
    centre = shape + (shape < 1) - 1 / 3
    return 1 / math.sqrt(9 * centre), 3 * centre, centre / shape


@inlined
def _attempt(shift: Lanes, gain: Lanes, log_ratio: Lanes) -> tuple[Lanes, Lanes]:
    """The candidate, which is accepted if a uniform's log is below the second result."""
    log_root = log(maximum(shift + 1.0, 1e-30))
    return fma(log_root, 3.0, log_ratio), _log_remainder(shift, log_root) * gain


@routine
def log_gamma(site: Site, variate: int, shape: float) -> Lanes:
    """log(G/shape) for G ~ Gamma(shape). Each lane keeps its first accepted attempt."""
    step, gain, ratio = _law(shape)
    result, log_ratio = splat(0.0), log(splat(ratio))
    done = result > 0.0
    for attempt in range(1000):  # Each succeeds at least 95% of the time.
        words = philox(site, variate + attempt)
        candidate, bound = _attempt(box_muller(words[0], words[1])[0] * step, splat(gain), log_ratio)
        if shape < 1:
            candidate = fma(log(uniform(words[3])), 1 / shape, candidate)
        result = select(done, result, candidate)
        done |= log(uniform(words[2])) < bound
        if every(done):
            break
    return result


@inlined
def _of_two(scratch: Array, vector: int, i: int) -> Lanes:
    """Lane i of that vector in all lanes, `joined` with the next likewise."""
    place = vector * WIDTH + i
    return joined(splat(scratch[np.uintp(place)]), splat(scratch[np.uintp(place + 1)]))


@inlined
def _first_attempts(site: Site, variate: int, shapes: Array, scratch: Array) -> None:
    """Of a group from the site's series on. Words give way to shifts and bounds, and shifts to candidates."""
    count = len(shapes)
    for i in range(count):
        for k, constant in enumerate(_law(shapes[i])):
            scratch[np.uintp((_LAWS + k) * WIDTH + i)] = constant
    store(scratch, _LAWS + 2, log(load(scratch, _LAWS + 2)))
    for i in range(count):
        radii, angles, tests, _ = philox(of_series(site, site[3] + i), variate)
        store(scratch, _SHIFTS + i, from_bits(radii))
        store(scratch, _BOUNDS + i, from_bits(angles))
        store(scratch, _TESTS + i, from_bits(tests))
    for i in range(0, count, 2):
        radii, angles = bits_of(load_two(scratch, _SHIFTS + i)), bits_of(load_two(scratch, _BOUNDS + i))
        store_two(scratch, _SHIFTS + i, box_muller(radii, angles)[0] * _of_two(scratch, _LAWS, i))
    for i in range(0, count, 2):
        store_two(scratch, _TESTS + i, log(uniform(bits_of(load_two(scratch, _TESTS + i)))))
    for i in range(0, count, 2):
        gains, log_ratios = _of_two(scratch, _LAWS + 1, i), _of_two(scratch, _LAWS + 2, i)
        candidates, bounds = _attempt(load_two(scratch, _SHIFTS + i), gains, log_ratios)
        store_two(scratch, _SHIFTS + i, candidates)
        store_two(scratch, _BOUNDS + i, bounds)


@routine
def fill_log_gammas(site: Site, variate: int, shapes: Array, scratch: Array, out: Array) -> None:
    """`log_gamma` of every series, whichever one the site names. `scratch` has GAMMA_SCRATCH vectors."""
    for first in range(0, len(shapes), GROUP):
        group = shapes[first : first + GROUP]
        _first_attempts(of_series(site, first), variate, group, scratch)
        for i in range(len(group)):
            own, value = of_series(site, first + i), load(scratch, _SHIFTS + i)
            accepted = load(scratch, _TESTS + i) < load(scratch, _BOUNDS + i)
            if group[i] < 1:
                value = log_gamma(own, variate, group[i])
            elif not every(accepted):
                value = select(accepted, value, log_gamma(own, variate + 1, group[i]))
            store(out, first + i, value)
