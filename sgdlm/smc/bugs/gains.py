"""What a step adds to each particle's log weight. A particle for which the model is invalid gets none."""

import math
from typing import Any

import numpy as np

from sgdlm.smc.bugs.expressions import Values
from sgdlm.smc.bugs.graph import Graph
from sgdlm.smc.bugs.nodes import Node, Role


class Gains:
    __slots__ = ("_graph", "_values", "invalid", "total")

    def __init__(self, graph: Graph, values: Values) -> None:
        self._graph, self._values = graph, values
        self.total: Any = None
        self.invalid: list[tuple[Node, np.ndarray]] = []

    def observe(self, node: Node) -> None:
        self.add(node, node.log_likelihood(self._values))

    def add(self, node: Node, term: np.ndarray) -> None:
        total = term if self.total is None else self.total + term
        if self.screen(node, total):
            total = np.where(np.isnan(total), -np.inf, total)
        self.total = total

    def screen(self, node: Node, array: np.ndarray) -> bool:
        """Rule out the particles that hold a NaN, and tell whether there are any."""
        # argmax finds a NaN if there is one, and is the quickest way to look.
        if not math.isnan(array.item(array.argmax())):
            return False
        before, invalid = 0.0 if self.total is None else self.total, _holds_nan(array)
        if (lost := invalid & (before > -np.inf)).any():
            self.invalid.append((self._cause(node, lost), lost))
        self.total = np.where(invalid, -np.inf, before)
        return True

    def _cause(self, node: Node, lost: np.ndarray) -> Node:
        """The earliest computed node at hand that has passed its NaN on."""
        while True:
            parents = (self._graph.nodes[number] for number in node.parents)
            computed = (
                each
                for each in parents
                if each.role is Role.DERIVED or (each.role is Role.COMPUTED and each.number in self._values)
            )
            spoilt = (each for each in computed if (_holds_nan(self._values[each.number]) & lost).any())
            if (parent := next(spoilt, None)) is None:
                return node
            node = parent


def _holds_nan(array: np.ndarray) -> np.ndarray:
    return np.isnan(array).reshape(-1, array.shape[-1]).any(axis=0)
