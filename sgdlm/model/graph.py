"""Who explains whom on the same day: the pattern of Γ in y = μ + Γy + ν.

Nodes 0 to m−1 are series. The rest are aggregates: fixed linear combinations of series, each of which
adds a row without noise to I−Γ. A series' state holds its predictors' coefficients, then one per slot.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Flags, Floats, Integers, plain
from sgdlm.model.stacks import series_first

EMPTY = -1


@dataclass(frozen=True, eq=False)
class Graph:
    parents: Integers  # (m, slots): a node, or EMPTY
    aggregates: Floats  # (aggregates, m): weights

    @cached_property
    def key(self) -> str:
        parts = (np.array(self.parents.shape), self.parents, self.aggregates)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    @property
    def series(self) -> int:
        return self.parents.shape[0]

    @property
    def slots(self) -> int:
        return self.parents.shape[1]

    @property
    def nodes(self) -> int:
        return self.series + len(self.aggregates)

    @cached_property
    def filled(self) -> Flags:
        return self.parents != EMPTY

    def parent_values(self, values: Floats) -> Floats:
        """(m, slots) from the series' values (m,); zero in empty slots."""
        return series_first(self.parent_rows(self.node_rows(values[None]), self.slots)[0])

    def node_rows(self, values: Floats) -> Floats:
        """(k, nodes + 1): each row of (k, m), then its aggregates, then a zero for the empty slots."""
        return _with_aggregates(plain(values), plain(self.aggregates))

    def parent_rows(self, nodes: Floats, states: int) -> Floats:
        """(k, states, m): each slot's value in `node_rows`, after zeros for the predictors' states."""
        assert nodes.shape[1] == self.nodes + 1
        return _gather(plain(nodes), self.node_by_slot, states)

    @cached_property
    def node_by_slot(self) -> np.ndarray:
        """(slots, m) the parents' columns in `node_rows`."""
        return np.where(self.filled, self.parents, self.nodes).T.astype(np.uint32, order="C")

    def coefficients(self, states: Floats) -> Floats:
        """The parents' part (..., m, slots) of states (..., m, p)."""
        return states[..., states.shape[-1] - self.slots :]

    def matrix(self, coefficients: Floats) -> Floats:
        """Dense I−Γ, (..., nodes, nodes), from coefficients (..., m, slots)."""
        matrix = np.zeros((*coefficients.shape[:-2], self.nodes, self.nodes))
        child, slot = np.nonzero(self.filled)
        matrix[..., child, self.parents[child, slot]] = -coefficients[..., child, slot]
        matrix[..., self.series :, : self.series] = -self.aggregates
        diagonal = np.arange(self.nodes)
        matrix[..., diagonal, diagonal] = 1.0
        return matrix

    def columns(self, coefficients: Floats, series: Integers) -> Floats:
        """(m, len(series)): those columns of I−Γ, with the aggregates substituted."""
        nodes = np.zeros((self.nodes + 1, len(series)))
        nodes[series, np.arange(len(series))] = 1
        nodes[self.series : -1] = self.aggregates[:, series]
        columns = nodes[: self.series].copy()
        for slot in range(self.slots):
            columns -= coefficients[:, slot, None] * nodes[self.parents[:, slot]]
        return columns

    def own_parent_values(self, values: Floats, series: Integers) -> Floats:
        """(m, slots), where child j takes `series` to have `values[j]`, and all others to be zero."""
        known = np.column_stack([values, values @ self.aggregates[:, series].T, np.zeros(self.series)])
        column = np.full(self.nodes + 1, -1)
        column[[*series, *range(self.series, self.nodes)]] = np.arange(known.shape[1] - 1)
        return np.take_along_axis(known, column[self.parents], axis=1)

    def residuals(self, coefficients: Floats, values: Floats) -> Floats:
        """(I−Γ) y, with the aggregates substituted."""
        return values - (coefficients * self.parent_values(values)).sum(axis=1)

    def residual_rows(self, mean: Floats, values: Floats) -> Floats:
        """(k, m): `residuals` of each row, where Γ is the parents' part of the states `mean` (m, p)."""
        return _less_parents(self.node_rows(values), self.node_by_slot, plain(mean))

    def transposed_residuals(self, mean: Floats, values: Floats) -> Floats:
        """(I−Γ)′ y, with the aggregates substituted. Γ is as for `residual_rows`."""
        return _less_children(plain(values), self.node_by_slot, plain(mean), plain(self.aggregates))


@compiled
def _with_aggregates(values: Floats, aggregates: Floats) -> Floats:
    series = aggregates.shape[1]
    assert values.shape[1] == series
    nodes = np.zeros((len(values), series + len(aggregates) + 1))
    for k in range(len(values)):
        for j in range(series):
            nodes[k, j] = values[k, j]
        for a in range(len(aggregates)):
            nodes[k, series + a] = np.dot(aggregates[a], values[k])
    return nodes


@compiled
def _less_parents(nodes: Floats, node_by_slot: np.ndarray, mean: Floats) -> Floats:
    slots, series = node_by_slot.shape
    residuals, own = np.empty((len(nodes), series)), np.uintp(mean.shape[1] - slots)
    for j in range(series):
        for k in range(len(nodes)):
            rest = nodes[k, j]
            for slot in range(slots):
                rest -= mean[j, own + np.uintp(slot)] * nodes[k, node_by_slot[slot, j]]
            residuals[k, j] = rest
    return residuals


@compiled
def _less_children(values: Floats, node_by_slot: np.ndarray, mean: Floats, aggregates: Floats) -> Floats:
    slots, series = node_by_slot.shape
    pull, residuals = np.zeros(series + len(aggregates) + 1), values.copy()
    for j in range(series):
        for slot in range(slots):
            pull[node_by_slot[slot, j]] += mean[j, mean.shape[1] - slots + slot] * values[j]
    for j in range(series):
        residuals[j] -= pull[j]
        for a in range(len(aggregates)):
            residuals[j] -= pull[series + a] * aggregates[a, j]
    return residuals


@compiled
def _gather(nodes: Floats, node_by_slot: np.ndarray, states: int) -> Floats:
    slots, series = node_by_slot.shape
    values = np.zeros((len(nodes), states, series))
    for k in range(len(nodes)):
        for slot in range(slots):
            row = values[k, states - slots + slot]
            for j in range(series):
                row[j] = nodes[k, node_by_slot[slot, j]]
    return values
