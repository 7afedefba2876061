"""Order the pivots of a sparse elimination, and find what fills in.

Each pivot is the node with the least Markowitz count: the others in its row, times those in its column.
Small strongly connected parts go first, though. Left for later, their columns would fill in through every
row of the large parts that depend on them. But one that joins two large parts would fill in all between them.

Rows and columns are sets of nodes, held as one bit for each node in words of 64.
"""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from sgdlm.compiling import compiled, compiled_without_gil
from sgdlm.model.arrays import Flags, Integers

Sets = NDArray[np.uint64]  # (sets, words)

# What is left counts as dense once even its cheapest pivot changes this share of it.
_DENSE_SHARE = 0.7
_SMALL_PART = 50  # nodes


class Pivots(NamedTuple):
    nodes: Integers  # in the order of elimination
    work: Integers  # each one's multiply-adds
    rows: Sets  # the later nodes in each one's row
    columns: Sets  # and those in its column


def number_parts(nodes: int, child: Integers, parent: Integers) -> Integers:
    """Number each node's strongly connected part, so that no `parent` has a higher one than its `child`.

    The parts make I−Γ block triangular: its determinant is the product of theirs, and y is solved by parts.
    """
    count, part = connected_components(_links(nodes, child, parent), connection="strong")
    between = part[child] != part[parent]
    pairs = set(zip(part[child[between]].tolist(), part[parent[between]].tolist(), strict=True))
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for later, earlier in sorted(pairs):
        sorter.add(later, earlier)
    return np.argsort(list(sorter.static_order()))[part]


def order_pivots(parts: Integers, child: Integers, parent: Integers) -> Pivots:
    """Take the cheapest pivot each time, until the rest is dense. Edge k is in row `child[k]`."""
    nodes = len(parts)
    delays = _among_large_parts(parts, child, parent) * nodes**2
    rows, columns = _as_sets(nodes, child, parent), _as_sets(nodes, parent, child)
    counts = _sizes(rows) * _sizes(columns) + delays
    order = np.empty(nodes, np.int64)
    order = order[: _eliminate(rows, columns, counts, delays, order)]
    rows, columns = rows[order], columns[order]
    return Pivots(order, _sizes(rows) * _sizes(columns), rows, columns)


def members(sets: Sets) -> tuple[Integers, Integers]:
    """List every member of every set, as the set's index and the node."""
    words = np.flatnonzero(sets)
    bits = np.unpackbits(sets.ravel()[words].astype("<u8").view(np.uint8), bitorder="little")
    found = np.flatnonzero(bits.view(bool))
    index, word = np.divmod(words, sets.shape[1])
    return index[found >> 6], 64 * word[found >> 6] + (found & 63)


def _links(nodes: int, start: Integers, end: Integers) -> csr_array:
    return csr_array(
        (np.ones(len(start)), (start.astype(np.int32), end.astype(np.int32))), shape=(nodes, nodes)
    )


def _among_large_parts(parts: Integers, child: Integers, parent: Integers) -> Flags:
    """Flag the nodes of large parts, and those on a path from one to another."""
    large = np.flatnonzero(np.bincount(parts)[parts] > _SMALL_PART)
    above, below = (
        np.isfinite(dijkstra(_links(len(parts), *ends), indices=large, min_only=True))
        for ends in ((child, parent), (parent, child))
    )
    return above & below


def _as_sets(nodes: int, index: Integers, member: Integers) -> Sets:
    sets = np.zeros((nodes, (nodes + 63) // 64), np.uint64)
    np.bitwise_or.at(sets, (index, member >> 6), np.uint64(1) << (member & 63).astype(np.uint64))
    return sets


def _sizes(sets: Sets) -> Integers:
    return np.bitwise_count(sets).sum(axis=1, dtype=np.int64)


@compiled_without_gil
def _eliminate(rows: Sets, columns: Sets, counts: Integers, delays: Integers, order: Integers) -> int:
    """Fill `order` with pivots, and return how many. `counts` include each node's `delays`.

    A pivot's own sets stay as they were at its turn.
    """
    nodes = len(rows)
    for step in range(nodes):
        pivot, least = 0, counts[0]
        for node in range(nodes):
            if counts[node] < least:
                pivot, least = node, counts[node]
        if least - delays[pivot] > _DENSE_SHARE * (nodes - step - 1) ** 2:
            return step
        for node in range(nodes):
            below, above = columns[pivot, node >> 6] & _bit(node), rows[pivot, node >> 6] & _bit(node)
            if below:
                _fill_in(rows, node, pivot)
            if above:
                _fill_in(columns, node, pivot)
            if below or above:
                counts[node] = _size(rows, node) * _size(columns, node) + delays[node]
        order[step], counts[pivot] = pivot, 2 * nodes**2  # More than any count, so it is not taken again.
    return nodes


@compiled
def _bit(node: int) -> np.uint64:
    return np.uint64(1) << np.uint64(node & 63)


@compiled
def _fill_in(sets: Sets, node: int, pivot: int) -> None:
    """Give `node` the pivot's members in place of the pivot, but leave out the diagonal."""
    for word in range(sets.shape[1]):
        sets[node, word] |= sets[pivot, word]
    sets[node, pivot >> 6] &= ~_bit(pivot)
    sets[node, node >> 6] &= ~_bit(node)


@compiled
def _size(sets: Sets, node: int) -> int:
    size = 0
    for word in range(sets.shape[1]):
        bits = sets[node, word]
        while bits:  # The compiler makes one instruction of this loop.
            bits &= bits - np.uint64(1)
            size += 1
    return size
