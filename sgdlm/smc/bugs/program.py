"""A scheduled graph as an `smc.Model`. Its state maps node numbers to values; its data are built in."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from sgdlm.model.arrays import Floats
from sgdlm.smc.bugs.expressions import Values
from sgdlm.smc.bugs.graph import RANDOM, Graph
from sgdlm.smc.bugs.nodes import Node, Role, Scope, compute_all
from sgdlm.smc.bugs.ordering import Step
from sgdlm.smc.bugs.proposals import CONDITIONALS, Block
from sgdlm.smc.bugs.syntax import ModelError
from sgdlm.smc.filtering.model import Arrays, Model, State

CELLS = "monitored cells"  # No BUGS name has a space.


class _Scope(Scope):
    """One step's values, in front of those that all steps share."""

    __slots__ = ("_count", "_shared")

    def __init__(self, shared: Scope, state: State, count: int) -> None:
        self._shared, self._count = shared, count
        for number in state or ():
            self[number] = state[number].T

    def __missing__(self, number: int) -> np.ndarray:
        value = self._shared[number]
        value = self[number] = value if value.shape[-1] == 1 else _for_all(value, self._count)
        return value


class Gains:
    """What a step adds to each log weight. A particle for which the model is invalid gets no weight."""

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
        """Return the earliest computed ancestor that passed its NaN on to `node`, or else `node`."""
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


def shared_values(graph: Graph, batch: Sequence[Mapping[str, Any]], derived: list[Node]) -> Scope:
    """Compute the parameters' and derived nodes' values (..., batch). What is invalid is NaN."""
    values: Scope = {}
    for name, nodes in graph.parameters.items():
        given = np.moveaxis(np.array([each[name] for each in batch], dtype=float), 0, -1)
        whole = graph.variables[nodes[0].name].shape
        for node in nodes:
            cells = np.broadcast_to(given, (*whole, len(batch)))[node.index] if name == node.name else given
            values[node.number] = np.ascontiguousarray(cells).reshape(*node.shape, len(batch))
    with np.errstate(all="ignore"):
        compute_all(derived, values)
    return values


class Plan:
    """A scheduled graph, which makes a `Program` for any values of the parameters without compiling."""

    def __init__(self, graph: Graph, steps: list[Step]) -> None:
        self.graph, self.steps = graph, steps
        self._derived = [node for node in graph.order if node.role is Role.DERIVED]
        observed = (node for node in graph.order if node.role is Role.OBSERVED)
        fixed = [n for n in observed if not any(graph.nodes[each].role in RANDOM for each in n.parents)]
        self._varying = [node for node in fixed if node.parents]
        self._constant = sum(_possible(node) for node in fixed if not node.parents)

    @np.errstate(all="ignore")
    def program(self, batch: Sequence[Mapping[str, Any]]) -> "Program":
        """Make the program for a batch of parameter values, each with an equal share of the particles."""
        shared = shared_values(self.graph, batch, self._derived)
        fixed = Gains(self.graph, shared)
        fixed.total = np.array([self._constant], dtype=float)
        for node in self._varying:
            fixed.observe(node)
        return Program(self, shared, fixed)


def _possible(node: Node) -> float:
    with np.errstate(all="ignore"):
        density = node.checked(node.log_likelihood({})).item()
    if not np.isfinite(density):
        raise ModelError(f"{node.place} has a density of {np.exp(density):g}. Check its data and its law.")
    return density


class Program(Model):
    """A plan at given parameters. `invalid` lists the last step's NaN nodes, and the particles they cost."""

    def __init__(self, plan: Plan, shared: Scope, fixed: Gains) -> None:
        self._graph, self._steps, self._shared, self._fixed = plan.graph, plan.steps, shared, fixed
        self.invalid: list[tuple[Node, np.ndarray]] = []

    @np.errstate(all="ignore")
    def step(
        self, rng: Generator, t: int, previous: State, y: Any, particles: int
    ) -> tuple[State, Floats | None]:
        step, values = self._steps[t], _Scope(self._shared, previous, particles)
        gains = Gains(self._graph, values)
        if not t:
            gains.total = _for_all(self._fixed.total, particles)
            gains.invalid = [(node, _for_all(lost, particles)) for node, lost in self._fixed.invalid]
        for block in step.blocks:
            compute_all(block.before, values)
            block.probe(values, _draw(block, values, rng, particles, gains))
            for node in block.observations:
                gains.observe(node)
            compute_all(block.outputs, values)
        self.invalid = gains.invalid
        state = {number: _for_all(values[number], particles).T for number in step.kept}
        return state, None if gains.total is None else _for_all(gains.total, particles)

    def log_transition(self, t: int, previous: State, state: State) -> Floats:
        step, values = self._steps[t], _Scope(self._shared, previous, 1)
        total = np.zeros(len(state[step.blocks[0].node.number]))
        with np.errstate(all="ignore"):
            for block in step.blocks:
                # Pairs that the filter never formed may be invalid; they are then impossible.
                compute_all(block.before, values)
                x = state[block.node.number].T
                total += block.node.law(values).log_density(x)
                block.probe(values, x)
                for node in block.observations:
                    total += node.log_likelihood(values)
                compute_all(block.outputs, values)
            for number in step.carried:  # Another ancestor must leave the future's inputs as they were.
                same = np.isclose(values[number], state[number].T, rtol=1e-12, atol=0)
                total[~same.reshape(-1, len(total)).all(axis=0)] = -np.inf
        return np.where(np.isnan(total), -np.inf, total)

    def monitor(self, t: int, state: State) -> Arrays:
        """Return the cells of the step's monitored nodes, side by side."""
        if not (nodes := self._steps[t].monitored):
            return {}
        if len(nodes) == 1 and (only := state.get(nodes[0].number)) is not None and only.ndim == 1:
            return {CELLS: only[:, None]}
        found = [state[n.number].T if n.number in state else self._shared[n.number] for n in nodes]
        count = max(each.shape[-1] for each in (*found, *(values.T for values in state.values())))
        return {CELLS: np.concatenate([_for_all(each, count).reshape(-1, count) for each in found]).T}


def _draw(block: Block, values: Scope, rng: Generator, count: int, gains: Gains) -> np.ndarray:
    node, prior = block.node, block.node.law(values)
    proposal = prior if block.proposal == "prior" else CONDITIONALS[block.proposal](block, prior, values)
    gains.screen(node, x := proposal.draw(rng, count))
    if proposal is not prior:
        gains.add(node, prior.log_density(x) - proposal.log_density(x))
    return x


def _for_all(value: Any, count: int) -> np.ndarray:
    return value if value.shape[-1] == count else np.repeat(value, count // value.shape[-1], axis=-1)
