"""Who explains whom on the same day: the pattern of Γ in y = μ + Γy + ν.

Nodes 0 to m−1 are series. The rest are aggregates: fixed linear combinations of series, each of which
adds a row without noise to I−Γ. A series' state holds its predictors' coefficients, then one per slot.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.stacks import series_first, series_last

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
        nodes = np.concatenate([values, (self.aggregates * values).sum(axis=1), [0.0]])
        return nodes[self.parents]

    def parent_rows(self, values: Floats, states: int) -> Floats:
        """(k, states, m): `parent_values` of each row of (k, m), after zeros for the predictors' states."""
        nodes = np.concatenate([values, values @ self.aggregates.T, np.zeros((len(values), 1))], axis=1)
        return _gather(np.ascontiguousarray(nodes), self._node_by_slot, states)

    @cached_property
    def _node_by_slot(self) -> np.ndarray:
        """(slots, m), where an empty slot has the node after the last."""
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

    def residual_columns(self, coefficients: Floats, values: Floats) -> Floats:
        """(m, k): `residuals` of each column."""
        parents = self.parent_rows(series_last(values), self.slots)
        return values - series_first(np.einsum("sj,ksj->kj", series_last(coefficients), parents))

    def transposed_residuals(self, coefficients: Floats, values: Floats) -> Floats:
        """(I−Γ)′ y, with the aggregates substituted."""
        terms = coefficients.T * values
        pull = np.bincount(self._node_by_slot.ravel(), terms.ravel(), minlength=self.nodes + 1)
        return values - pull[: self.series] - pull[self.series : self.nodes] @ self.aggregates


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
