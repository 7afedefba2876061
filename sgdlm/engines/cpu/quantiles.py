"""Exact order statistics and clipped sums of rows of draws, several times faster than sorting.

A histogram finds the few narrow bins that hold the wanted ranks; only their members are then sorted.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import kernel, routine
from sgdlm.engines.cpu.lanes import WIDTH, Array, fma, load, maximum, minimum, splat, total

_PILOT = 64
_SPAN = 10.0  # of the histogram, in mean absolute deviations; its end bins take all beyond


class Bins(NamedTuple):
    of_draw: Array
    counts: Array
    wanted: Array
    cursor: Array  # of a wanted bin: where its next member goes
    picked: Array  # draws that lie in wanted bins
    members: Array  # their values, bin after bin
    places: Array  # of each wanted rank among the members


def make_bins(draws: int, ranks: int) -> Bins:
    bins = min(max(draws // 4, 16), 2**16)
    sizes = (draws, bins, bins, bins, draws + 1, draws, ranks)
    dtypes = (np.uint16, np.uint32, np.uint8, np.uint32, np.uint32, np.float32, np.uint32)
    return Bins(*map(np.zeros, sizes, dtypes))


@routine
def _histogram(row: Array, bins: Bins) -> None:
    pilot = row[:_PILOT]
    centre, deviation = pilot.mean(), 1e-30
    for value in pilot:
        deviation += abs(value - centre) / len(pilot)
    last = np.float32(len(bins.counts) - 1)
    scale, origin = np.float32(last / (_SPAN * deviation)), np.float32(centre - _SPAN / 2 * deviation)
    for i in range(len(row)):
        place = (row[i] - origin) * scale
        place = place if place > 0 else np.float32(0)  # Also if it is NaN.
        bins.of_draw[i] = np.int32(place if place < last else last)
    for b in range(len(bins.counts)):
        bins.counts[b] = bins.wanted[b] = 0
    for i in range(len(row)):
        bins.counts[bins.of_draw[i]] += np.uint32(1)


@routine
def _shell_sort(values: Array, count: int) -> None:
    """Sort in place. The gaps cost little if the values are nearly in order, and bound the cost if not."""
    gap = count
    while gap > 1:
        gap = gap // 5 if gap > 40 else 1
        for i in range(gap, count):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value


@kernel
def order_statistics(rows: Array, ranks: Array, bins: Bins, out: Array) -> None:
    """out[i, k] is the value of rank ranks[k], ascending from 0, in row i."""
    for i in range(len(rows)):
        row = rows[i]
        _histogram(row, bins)
        b = below = members = 0
        for k in range(len(ranks)):
            while below + bins.counts[np.uintp(b)] <= ranks[k]:
                below += bins.counts[np.uintp(b)]
                b += 1
            if not bins.wanted[b]:
                bins.wanted[b], bins.cursor[b] = 1, members
                members += bins.counts[b]
            bins.places[k] = bins.cursor[b] + ranks[k] - below
        found = np.uintp(0)
        for draw in range(len(row)):
            bins.picked[found] = draw
            found += bins.wanted[bins.of_draw[draw]]
        for draw in bins.picked[:members]:
            bins.members[bins.cursor[bins.of_draw[draw]]] = row[draw]
            bins.cursor[bins.of_draw[draw]] += 1
        _shell_sort(bins.members, members)
        for k in range(len(ranks)):
            out[i, k] = bins.members[bins.places[k]]


@kernel
def clipped_sums(rows: Array, low: Array, high: Array, run: int, sums: Array) -> None:
    """Add to sums[r, :, i] row i's deviations in run r from the middle of its bounds, and their squares."""
    count, vectors = rows.shape[1], run // WIDTH
    for i in range(len(rows)):
        row, centre = rows[i], np.float32(0.5) * (low[i] + high[i])  # Raw float32 moments would cancel.
        for start in range(0, count // WIDTH, vectors):
            first, second = splat(0.0), splat(0.0)
            for vector in range(start, min(start + vectors, count // WIDTH)):
                deviations = minimum(high[i], maximum(low[i], load(row, vector))) - centre
                first += deviations
                second = fma(deviations, deviations, second)
            sums[start // vectors, 0, i] += total(first)
            sums[start // vectors, 1, i] += total(second)
        for value in row[count - count % WIDTH :]:
            deviation = np.minimum(high[i], np.maximum(low[i], value)) - centre
            sums[-1, 0, i] += deviation
            sums[-1, 1, i] += deviation**2
