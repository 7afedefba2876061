"""One schedule of Gaussian elimination for every draw of I−Γ, since all share a sparsity pattern.

Pivots are diagonal and ordered greedily by Markowitz's count. The first `head` of them are eliminated
as sparse rows; what remains has filled in, and is factored as a dense tail in panels of four.

A last node, whose value is the constant one, is a parent of every series, with μ + ν as its coefficient.
The forecast's right-hand side is thereby one more column, and needs no code of its own. The
determinant needs neither that nor any edge outside a cycle, so it has a shorter plan.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgdlm.engines.parts import number_parts
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.graph import Graph

Indices = NDArray[np.uint32]
Edges = list[list[tuple[int, int]]]  # for each node, (entry, parent) pairs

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
        """Then det(I−Γ) = 1."""
        return bool(self.parts.max() + 1 == len(self.parts))

    @cached_property
    def cycles(self) -> "Plan":
        """The plan that gives the same determinant from the same entries, and no solution."""
        part = [*self.parts.tolist(), -1]
        edges = [
            [edge for edge in row if part[edge[1]] == part[j]] for j, row in enumerate(_edges(self.graph))
        ]
        return Plan(self.graph, *_order(edges), self.parts)

    @property
    def tail(self) -> int:
        return self.schedule.size - self.schedule.head

    @property
    def key(self) -> str:
        return self.graph.key

    def entries(self, coefficients: Floats) -> Floats:
        """One draw's entries, with μ + ν = 0, from coefficients (m, slots)."""
        weights = self.graph.aggregates
        return np.concatenate([np.pad(coefficients, ((0, 0), (0, 1))).ravel(), weights[weights != 0]])

    @cached_property
    def blank_entries(self) -> Floats:
        return self.entries(np.zeros(self.graph.parents.shape))


class _Pivot(NamedTuple):
    node: int
    above: list[int]  # later nodes in its row
    below: list[int]  # later nodes in its column


def make_plan(graph: Graph) -> Plan:
    edges = _edges(graph)
    return Plan(graph, *_order(edges), number_parts(_parents(edges)))


def _order(edges: Edges) -> tuple[Schedule, int]:
    """The schedule, and its multiply-adds."""
    pivots = list(_eliminate(_parents(edges)))
    work = np.cumsum([0] + [len(pivot.above) * len(pivot.below) for pivot in pivots])
    dense_work = (len(edges) - np.arange(len(work))) ** 3 / 3
    head = int(np.argmin(SPARSE_COST * work + dense_work))
    return _schedule(edges, pivots[:head]), int(work[head] + dense_work[head])


def _parents(edges: Edges) -> list[list[int]]:
    return [[node for _, node in row if node < len(edges)] for row in edges]


def _edges(graph: Graph) -> Edges:
    """The constant is node `graph.nodes`."""
    width = graph.slots + 1
    edges = [
        [(series * width + slot, node) for slot, node in enumerate([*parents, graph.nodes]) if node >= 0]
        for series, parents in enumerate(graph.parents.tolist())
    ]
    entry = graph.series * width
    for weights in graph.aggregates:
        edges.append(list(enumerate(np.flatnonzero(weights).tolist(), start=entry)))
        entry += len(edges[-1])
    return edges


def _members(bits: int) -> list[int]:
    members = []
    while bits:
        members.append(bits.bit_length() - 1)
        bits ^= 1 << members[-1]
    return members


def _eliminate(parents: Sequence[Sequence[int]]) -> Iterator[_Pivot]:
    """The cheapest pivot each time, until the rest is dense. Rows and columns are bit sets."""
    rows, columns = [0] * len(parents), [0] * len(parents)
    for child, nodes in enumerate(parents):
        for node in nodes:
            rows[child] |= 1 << node
            columns[node] |= 1 << child

    def count(node: int) -> int:
        return rows[node].bit_count() * columns[node].bit_count()

    costs = np.array([count(node) for node in range(len(parents))], dtype=float)
    for others in reversed(range(len(parents))):
        node = int(costs.argmin())
        if costs[node] > 0.7 * others**2:
            return
        pivot = _Pivot(node, _members(rows[node]), _members(columns[node]))
        for sets, changed in ((rows, pivot.below), (columns, pivot.above)):
            for other in changed:
                sets[other] = (sets[other] | sets[node]) & ~(1 << node | 1 << other)
        for other in {*pivot.above, *pivot.below}:
            costs[other] = count(other)
        costs[node] = np.inf
        yield pivot


def _schedule(edges: Edges, pivots: list[_Pivot]) -> Schedule:
    nodes, head = len(edges), len(pivots)
    size = head + PANEL * ((nodes - head) // PANEL + 1)
    order = [pivot.node for pivot in pivots]
    order += sorted(set(range(nodes)) - set(order))
    position = [*np.argsort(order).tolist(), size - 1]
    rows = [edges[node] for node in order] + [[]] * (size - nodes)
    lower: list[list[int]] = [[] for _ in range(size)]
    for index, pivot in enumerate(pivots):
        for node in pivot.below:
            lower[position[node]].append(index)
    entry_start, entry_index = pack([entry for entry, _ in row] for row in rows)
    _, entry_column = pack([position[node] for _, node in row] for row in rows)
    constant = [nodes] if size - 1 in entry_column else []
    upper = pack(sorted(position[node] for node in pivot.above + constant) for pivot in pivots)
    places = np.array(position[:-1], dtype=np.uint32)
    return Schedule(head, size, places, entry_start, entry_index, entry_column, *pack(lower), *upper)


def pack(rows: Iterable[list[int]]) -> tuple[Indices, Indices]:
    starts, items = [0], []
    for row in rows:
        items += row
        starts.append(len(items))
    return np.array(starts, dtype=np.uint32), np.array(items, dtype=np.uint32)
