"""Resampling on the CPU: prefix sum, cut-point search and look-up, each on a range that a thread can own.

Weights become whole numbers of *ticks*, so their prefix sums do not depend on how the work is split. For n
offspring the sums are stretched over [0, n], and a particle gets the points that fall in its own stretch.
A weight of zero has no stretch, and the last stretch ends at n however the weights round.

Kernels that filter call `resample_into`, which does it all on one thread.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from sgdlm.engines.cpu.compiling import inlined, kernel, routine
from sgdlm.engines.cpu.lanes import WIDTH, WORDS, Array, broadcast, from_bits, shuffle, store
from sgdlm.engines.cpu.philox import Site, philox
from sgdlm.limits import MAX_PARTICLES

METHODS = ("cutpoint", "systematic", "stratified", "residual")
CUTPOINT, SYSTEMATIC, STRATIFIED, RESIDUAL = range(len(METHODS))
METHOD_CODES = {name: code for code, name in enumerate(METHODS)} | {"multinomial": CUTPOINT}

TICKS = 2.0**61  # in all the weights together, which leaves room for a total that is only roughly known
GROUP = 4 * WIDTH  # uniforms from one call of Philox
# Keeps an expected count that rounds just below a whole number from losing a sure copy.
GRACE = 1 + 0.5 / MAX_PARTICLES


class Scratch(NamedTuple):
    cumulative: Array
    ends: Array  # how many points lie in the stretches up to each particle's
    cuts: Array
    words: Array


def make_scratch(size: int, n: int) -> Scratch:
    """Allocate room to draw `n` offspring of `size` particles."""
    ends, cuts = np.zeros(size, np.int32), np.zeros(n, np.int32)
    return Scratch(np.zeros(size, np.int64), ends, cuts, np.zeros(n + GROUP, np.uint32))


@routine
def resample_into(
    method: int, weights: Array, size: int, total: float, site: Site, scratch: Scratch, out: Array, n: int
) -> None:
    """Write `n` ancestors to the int32 array `out`, by METHODS[method]. Nothing is allocated or checked.

    The first `size` weights, float32 or float64, must be finite and not negative. `total` is their sum,
    above zero; within a factor of two will do. `site` must differ from call to call; its draw is ignored.
    """
    cumulative, ends, cuts, words = scratch
    accumulate(weights, TICKS / total, 0, cumulative, 0, size)
    if method == RESIDUAL:
        sure = _take_sure_copies(cumulative, size, out, n)
        method, out, n = CUTPOINT, out[sure:], n - sure
        if n == 0:
            return
    fill_words(site, words, 0, 1 if method == SYSTEMATIC else n)
    ratio = _stretch(cumulative[size - 1], n)
    _count_points(method, ratio, scratch, n, 0, size)
    find_cuts(ends, cuts if method == CUTPOINT else out, 0, size)
    if method == CUTPOINT:
        _look_up(cumulative, ratio, words, cuts, out, n, 0, n)


@inlined
def _at(index: int) -> np.uint64:
    """Make an index unsigned, which spares Numba's test for a negative one."""
    return np.uint64(index)


@inlined
def _uniform(word: int) -> float:
    return (word + 0.5) * 2.0**-32


@inlined
def _stretch(ticks: int, n: int) -> float:
    """Offspring per tick, rounded up so that the last particle reaches n."""
    return n / ticks * (1 + 2.0**-50)


@kernel
def fill_words(site: Site, words: Array, start: int, stop: int) -> None:
    """Word j is word (j // 16) % 4 of draw 16·(j // 64) + j % 16. `start` is a multiple of GROUP."""
    vectors = words.view(np.float32)
    for group in range(start // GROUP, (stop + GROUP - 1) // GROUP):
        a, b, c, d = philox((site[0], site[1], group * WIDTH, site[3], site[4]), 0)
        store(vectors, 4 * group, from_bits(a))
        store(vectors, 4 * group + 1, from_bits(b))
        store(vectors, 4 * group + 2, from_bits(c))
        store(vectors, 4 * group + 3, from_bits(d))


@kernel
def accumulate(weights: Array, scale: float, ticks: int, cumulative: Array, start: int, stop: int) -> None:
    for i in range(start, stop):  # Apart from the sum, this loop vectorises.
        cumulative[_at(i)] = int(weights[_at(i)] * scale)
    for i in range(start, stop):
        ticks += cumulative[_at(i)]
        cumulative[_at(i)] = ticks


@routine
def _count_points(method: int, ratio: float, scratch: Scratch, n: int, start: int, stop: int) -> None:
    """Fill `ends`. Each unit interval has one point: at its start for cut-points, and else at a uniform."""
    cumulative, ends, _, words = scratch
    if method == STRATIFIED:
        for i in range(start, stop):
            position = cumulative[_at(i)] * ratio
            whole = int(position)
            ends[_at(i)] = min(whole + (_uniform(words[_at(whole)]) < position - whole), n)
    else:
        shift = 1.0 if method == CUTPOINT else 1 - _uniform(words[0])
        for i in range(start, stop):
            ends[_at(i)] = np.int32(min(cumulative[_at(i)] * ratio + shift, float(n)))


@intrinsic
def _running_maximum(_: Any, marks: Any, start: Any, highest: Any) -> Any:
    """Replace WIDTH int32 values from `start` by their running maximum from `highest`. Return the last."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_signed(">", a, b), a, b)

        data = context.make_array(marks)(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(WORDS).as_pointer())
        vector = builder.load(place, align=4)
        for level in range(WIDTH.bit_length() - 1):
            vector = larger(vector, shuffle(builder, vector, [max(i - 2**level, 0) for i in range(WIDTH)]))
        builder.store(larger(vector, broadcast(builder, args[2])), place, align=4)
        return larger(builder.extract_element(vector, args[2].type(WIDTH - 1)), args[2])

    return types.int32(marks, types.intp, types.int32), generate


@inlined
def _fill_forward(marks: Array, lowest: int, start: int, stop: int) -> None:
    highest, rest = np.int32(lowest), stop - (stop - start) % WIDTH
    for j in range(start, rest, WIDTH):
        highest = _running_maximum(marks, j, highest)
    for j in range(rest, stop):
        highest = max(highest, marks[_at(j)])
        marks[_at(j)] = highest


@kernel
def find_cuts(ends: Array, cuts: Array, start: int, stop: int) -> None:
    """Give each point among these particles its owner. Marking where each one's points end, then filling
    forward, avoids a loop over offspring whose length the processor could not predict."""
    first, last = ends[start - 1] if start else 0, ends[stop - 1]
    for j in range(first, last):
        cuts[_at(j)] = 0
    while stop > start and ends[stop - 1] == last:  # Their mark would fall in the next share.
        stop -= 1
    for i in range(start, stop):
        cuts[_at(ends[_at(i)])] = i + 1
    _fill_forward(cuts, start, first, last)


@routine
def _look_up(
    cumulative: Array, ratio: float, words: Array, cuts: Array, out: Array, n: int, start: int, stop: int
) -> None:
    """Search on from each uniform's cut-point. Short loops without branches let cache misses overlap."""
    for j in range(start, stop):
        out[_at(j)] = cuts[_at(int(_uniform(words[_at(j)]) * n))]
    for _ in range(2):
        for j in range(start, stop):
            out[_at(j)] += cumulative[_at(out[_at(j)])] * ratio <= _uniform(words[_at(j)]) * n
    for j in range(start, stop):
        while cumulative[_at(out[_at(j)])] * ratio <= _uniform(words[_at(j)]) * n:
            out[_at(j)] += 1


@routine
def _take_sure_copies(cumulative: Array, size: int, out: Array, n: int) -> int:
    """Write the whole part of each expected count, and leave the fractions' prefix sums. Returns how many."""
    ratio, scale = n / cumulative[size - 1], TICKS / n
    for j in range(n):
        out[_at(j)] = 0
    before = sure = ticks = 0
    for i in range(size):
        expected = (cumulative[_at(i)] - before) * ratio
        before, copies = cumulative[_at(i)], int(expected * GRACE)
        ticks += int(max(expected - copies, 0.0) * scale)
        cumulative[_at(i)] = ticks
        sure += copies
        if sure < n:
            out[_at(sure)] = i + 1
    _fill_forward(out, 0, 0, sure)
    return sure


@kernel
def count_ticks(weights: Array, scale: float, start: int, stop: int) -> int:
    ticks = 0
    for i in range(start, stop):
        ticks += int(weights[_at(i)] * scale)
    return ticks


@kernel
def count_points(method: int, scratch: Scratch, start: int, stop: int) -> None:
    n = len(scratch.cuts)
    _count_points(method, _stretch(scratch.cumulative[-1], n), scratch, n, start, stop)


@kernel
def look_up(cumulative: Array, words: Array, cuts: Array, out: Array, start: int, stop: int) -> None:
    n = len(cuts)
    _look_up(cumulative, _stretch(cumulative[-1], n), words, cuts, out, n, start, stop)
