"""Resampling on the CPU: prefix sum, cut-point search and look-up, each on a range that a thread can own.

Weights become whole numbers of *ticks*, so their prefix sums do not depend on how the work is split. For n
offspring the sums are stretched over [0, n], and a particle gets the points that fall in its own stretch.
A weight of zero has no stretch, and the last stretch ends at n however the weights round.

Kernels that filter call `resample_into`, which does it all on one thread.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, kernel, routine
from sgdlm.engines.cpu.lanes import WIDTH, Array, from_bits, store
from sgdlm.engines.cpu.variates import Site, philox

METHODS = ("cutpoint", "systematic", "stratified", "residual")
CUTPOINT, SYSTEMATIC, STRATIFIED, RESIDUAL = range(len(METHODS))

MAX_PARTICLES = 2**27
TICKS = 2.0**61  # in all the weights together, which leaves room for a total that is only roughly known
GROUP = 4 * WIDTH  # uniforms from one call of Philox
# Keeps an expected count that rounds just below a whole number from losing a sure copy.
GRACE = 1 + 0.5 / MAX_PARTICLES


class Scratch(NamedTuple):
    cumulative: Array
    cuts: Array
    words: Array


def make_scratch(size: int, n: int) -> Scratch:
    """Room to draw `n` offspring of `size` particles."""
    return Scratch(np.zeros(size, np.int64), np.zeros(n, np.int32), np.zeros(n + GROUP, np.uint32))


@routine
def resample_into(
    method: int, weights: Array, size: int, total: float, site: Site, scratch: Scratch, out: Array, n: int
) -> None:
    """Write `n` ancestors to the int32 array `out`, by METHODS[method]. Nothing is allocated or checked.

    The first `size` weights, float32 or float64, must be finite and not negative. `total` is their sum,
    above zero; within a factor of two will do. `site` must differ from call to call; its draw is ignored.
    """
    cumulative, cuts, words = scratch
    _accumulate(weights, TICKS / total, 0, cumulative, 0, size)
    if method == RESIDUAL:
        sure = _take_sure_copies(cumulative, size, out, n)
        method, out, n = CUTPOINT, out[sure:], n - sure
        if n == 0:
            return
    _fill_words(site, words, 0, 1 if method == SYSTEMATIC else n)
    ratio = _stretch(cumulative[size - 1], n)
    if method == CUTPOINT:
        _find_cuts(method, cumulative, ratio, words, cuts, n, 0, size)
        _look_up(cumulative, ratio, words, cuts, out, n, 0, n)
    else:
        _find_cuts(method, cumulative, ratio, words, out, n, 0, size)


@inlined
def _at(index: int) -> np.uint64:
    """An unsigned index spares Numba's test for a negative one."""
    return np.uint64(index)


@inlined
def _uniform(word: int) -> float:
    return (word + 0.5) * 2.0**-32


@inlined
def _stretch(ticks: int, n: int) -> float:
    """Offspring per tick, rounded up so that the last particle reaches n."""
    return n / ticks * (1 + 2.0**-50)


@routine
def _fill_words(site: Site, words: Array, start: int, stop: int) -> None:
    """Word j is word (j // 16) % 4 of draw 16·(j // 64) + j % 16. `start` is a multiple of GROUP."""
    vectors = words.view(np.float32)
    for group in range(start // GROUP, (stop + GROUP - 1) // GROUP):
        a, b, c, d = philox((site[0], site[1], group * WIDTH, site[3], site[4]), 0)
        store(vectors, 4 * group, from_bits(a))
        store(vectors, 4 * group + 1, from_bits(b))
        store(vectors, 4 * group + 2, from_bits(c))
        store(vectors, 4 * group + 3, from_bits(d))


@routine
def _accumulate(weights: Array, scale: float, ticks: int, cumulative: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        ticks += int(weights[_at(i)] * scale)
        cumulative[_at(i)] = ticks


@inlined
def _points_below(method: int, position: float, words: Array, n: int) -> int:
    """Each unit interval has one point: at its start for cut-points, and otherwise at a uniform."""
    whole = min(int(position), n)
    offset = 0.0 if method == CUTPOINT else _uniform(words[_at(whole if method == STRATIFIED else 0)])
    return min(whole + (offset < position - whole), n)


@inlined
def _fill_forward(marks: Array, highest: int, start: int, stop: int) -> None:
    for j in range(start, stop):
        highest = max(highest, marks[_at(j)])
        marks[_at(j)] = highest


@routine
def _find_cuts(
    method: int, cumulative: Array, ratio: float, words: Array, cuts: Array, n: int, start: int, stop: int
) -> None:
    """Give each point among these particles its owner. Marking where each one's points end, then filling
    forward, avoids a loop over offspring whose length the processor could not predict."""
    first = _points_below(method, cumulative[start - 1] * ratio, words, n) if start else 0
    last = _points_below(method, cumulative[stop - 1] * ratio, words, n)
    for j in range(first, last):
        cuts[_at(j)] = 0
    for i in range(start, stop):
        end = _points_below(method, cumulative[_at(i)] * ratio, words, n)
        if end >= last:
            break
        cuts[_at(end)] = i + 1
    _fill_forward(cuts, start, first, last)


@routine
def _look_up(
    cumulative: Array, ratio: float, words: Array, cuts: Array, out: Array, n: int, start: int, stop: int
) -> None:
    """Short loops without branches let cache misses overlap, and leave the last one few steps to take."""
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
def accumulate(weights: Array, scale: float, ticks: int, cumulative: Array, start: int, stop: int) -> None:
    _accumulate(weights, scale, ticks, cumulative, start, stop)


@kernel
def fill_words(site: Site, words: Array, start: int, stop: int) -> None:
    _fill_words(site, words, start, stop)


@kernel
def find_cuts(method: int, cumulative: Array, words: Array, cuts: Array, start: int, stop: int) -> None:
    n = len(cuts)
    _find_cuts(method, cumulative, _stretch(cumulative[-1], n), words, cuts, n, start, stop)


@kernel
def look_up(cumulative: Array, words: Array, cuts: Array, out: Array, start: int, stop: int) -> None:
    n = len(cuts)
    _look_up(cumulative, _stretch(cumulative[-1], n), words, cuts, out, n, start, stop)
