"""One schedule of Gaussian elimination for every draw of I−Γ, since all share a sparsity pattern.

Pivots are diagonal and ordered greedily by Markowitz's count. The first `head` of them are eliminated
as sparse rows; what remains has filled in, and is factored as a dense tail in panels of four.

A last node, whose value is the constant one, is a parent of every series, with μ + ν as its coefficient.
The forecast's right-hand side is thereby one more column, and needs no code of its own. The
determinant needs neither that nor any edge outside a cycle, so it has a shorter plan.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgdlm.engines.ordering import Pivots, members, number_parts, order_pivots
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.graph import Graph

Indices = NDArray[np.uint32]

PANEL = 4
# A draw that meets a smaller pivot in float32 is done again in float64, with row exchanges.
SMALL_PIVOT = 1e-3
# The time of a multiply-add in a sparse row, in units of one in the dense tail.
SPARSE_COST = 2.5


class Schedule(NamedTuple):
    """Rows and columns are positions in the pivot order; `*_start` delimit each row's share of a list.

    A draw's *entries* are, for each series, its slots' coefficients and then μ + ν; after those come the
    aggregates' weights.
    """

    head: int
    size: int  # nodes, padding that makes the tail whole panels, and the constant
    position: Indices  # (nodes,)
    entry_start: Indices
    entry_index: Indices
    entry_column: Indices
    lower_start: Indices
    lower_column: Indices  # the head's pivots that act on each row, in order
    upper_start: Indices
    upper_column: Indices  # the head's rows, right of the diagonal


@dataclass(frozen=True, eq=False)
class Plan:
    graph: Graph
    schedule: Schedule
    multiply_adds: int  # of one factorisation
    parts: Integers  # (nodes,): `number_parts`

    @property
    def acyclic(self) -> bool:
        """Whether the graph has no cycle, so that det(I−Γ) = 1."""
        return bool(self.parts.max() + 1 == len(self.parts))

    @cached_property
    def cycles(self) -> "Plan":
        """The plan that gives the same determinant from the same entries, and no solution."""
        part, edges = np.append(self.parts, -1), _edges(self.graph)
        within = edges.take(part[edges.child] == part[edges.parent])
        return Plan(self.graph, *_order(self.parts, within), self.parts)

    @property
    def tail(self) -> int:
        return self.schedule.size - self.schedule.head

    @property
    def key(self) -> str:
        return self.graph.key

    def entries(self, coefficients: Floats) -> Floats:
        """One draw's entries, with μ + ν = 0, from coefficients (m, slots)."""
        entries, (series, slots) = self.blank_entries.copy(), coefficients.shape
        entries[: series * (slots + 1)].reshape(series, -1)[:, :slots] = coefficients
        return entries

    @cached_property
    def blank_entries(self) -> Floats:
        weights = self.graph.aggregates
        return np.append(np.zeros(self.graph.series * (self.graph.slots + 1)), weights[weights != 0])


class _Edges(NamedTuple):
    """The entries that are in use, with their rows and columns. The constant is node `graph.nodes`."""

    entry: Integers
    child: Integers
    parent: Integers

    def take(self, chosen: Flags) -> "_Edges":
        return _Edges(*(each[chosen] for each in self))


def make_plan(graph: Graph) -> Plan:
    edges = _edges(graph)
    _, child, parent = edges.take(edges.parent < graph.nodes)
    parts = number_parts(graph.nodes, child, parent)
    return Plan(graph, *_order(parts, edges), parts)


def _edges(graph: Graph) -> _Edges:
    slots = np.column_stack([graph.parents, np.full(graph.series, graph.nodes)])
    aggregate, member = np.nonzero(graph.aggregates)
    child = np.append(np.repeat(np.arange(graph.series), graph.slots + 1), graph.series + aggregate)
    parent = np.append(slots, member)
    return _Edges(np.arange(len(child)), child, parent).take(parent >= 0)


def _order(parts: Integers, edges: _Edges) -> tuple[Schedule, int]:
    """Return the schedule with the cheapest head, and its multiply-adds."""
    nodes = len(parts)
    _, child, parent = edges.take(edges.parent < nodes)
    pivots = order_pivots(parts, child, parent)
    work = np.append(0, np.cumsum(pivots.work))
    dense_work = (nodes - np.arange(len(work))) ** 3 / 3
    head = int(np.argmin(SPARSE_COST * work + dense_work))
    return _schedule(nodes, edges, pivots, head), int(work[head] + dense_work[head])


def _schedule(nodes: int, edges: _Edges, pivots: Pivots, head: int) -> Schedule:
    size = head + PANEL * ((nodes - head) // PANEL + 1)
    order = np.append(pivots.nodes[:head], np.delete(np.arange(nodes), pivots.nodes[:head]))
    position = np.append(np.argsort(order), size - 1)

    entry_start, listed = _by_row(size, position[edges.child], np.arange(len(edges.entry)))
    entries = edges.entry[listed].astype(np.uint32), position[edges.parent[listed]].astype(np.uint32)

    pivot, below = members(pivots.columns[:head])
    lower = _by_row(size, position[below], pivot)

    pivot, above = members(pivots.rows[:head])
    if nodes in edges.parent:
        pivot, above = np.append(pivot, np.arange(head)), np.append(above, np.full(head, nodes))
    upper = _by_row(head, pivot, position[above])
    return Schedule(head, size, position[:-1].astype(np.uint32), entry_start, *entries, *lower, *upper)


def _by_row(rows: int, row: Integers, item: Integers) -> tuple[Indices, Indices]:
    """Sort the items by their row and then by value. Return where each row starts, and the items."""
    start = np.append(0, np.cumsum(np.bincount(row, minlength=rows)))
    return start.astype(np.uint32), (np.sort(row << 32 | item) & 0xFFFFFFFF).astype(np.uint32)
