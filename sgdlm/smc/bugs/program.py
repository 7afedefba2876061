"""A scheduled graph as an `smc.Model`. Its state maps node numbers to values; its data are built in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from sgdlm.model.arrays import Floats
from sgdlm.smc.bugs.graph import RANDOM, Graph
from sgdlm.smc.bugs.nodes import Node, Role
from sgdlm.smc.bugs.ordering import Step
from sgdlm.smc.bugs.proposals import CONDITIONALS, Block, Scope
from sgdlm.smc.bugs.syntax import ModelError
from sgdlm.smc.filtering.model import Arrays, Model, State

CELLS = "monitored cells"  # No BUGS name has a space.


class _Scope(Scope):
    """One step's values, in front of those that all particles and steps share."""

    __slots__ = ("_shared",)

    def __init__(self, shared: Scope, state: State) -> None:
        self._shared = shared
        for number in state or ():
            self[number] = state[number].T

    def __missing__(self, number: int) -> np.ndarray:
        return self._shared[number]


def shared_values(graph: Graph, parameters: Mapping[str, Any], derived: list[Node]) -> Scope:
    values = {}
    for name, nodes in graph.parameters.items():
        given, whole = np.asarray(parameters[name], dtype=float), graph.variables[nodes[0].name].shape
        for node in nodes:
            cells = np.broadcast_to(given, whole)[node.index] if name == node.name else given
            values[node.number] = cells.reshape(*node.shape, 1)
    with np.errstate(all="ignore"):
        for node in derived:
            values[node.number] = node.compute(values)
    return values


class Plan:
    """What runs share. Called with the parameters' values, it gives their model without compiling."""

    def __init__(self, graph: Graph, steps: list[Step]) -> None:
        self.graph, self.steps = graph, steps
        self.ticks = np.zeros(len(steps))  # The engine counts its steps by observations.
        self._derived = [node for node in graph.order if node.role is Role.DERIVED]
        observed = (node for node in graph.order if node.role is Role.OBSERVED)
        fixed = [n for n in observed if not any(graph.nodes[each].role in RANDOM for each in n.parents)]
        self._varying = [node for node in fixed if node.parents]
        self._constant = sum(_possible(node) for node in fixed if not node.parents)

    def __call__(self, /, **parameters: Any) -> "Program":
        shared = shared_values(self.graph, parameters, self._derived)
        with np.errstate(all="ignore"):
            fixed = self._constant + sum(node.log_likelihood(shared).item() for node in self._varying)
        return Program(self.steps, shared, fixed)


def _possible(node: Node) -> float:
    with np.errstate(all="ignore"):
        density = node.log_likelihood({}).item()
    if not np.isfinite(density):
        raise ModelError(f"{node.place} has a density of {np.exp(density):g}. Check its data and its law.")
    return density


class Program(Model):
    def __init__(self, steps: list[Step], shared: Scope, fixed_log_likelihood: float) -> None:
        self._steps, self._shared, self._fixed = steps, shared, fixed_log_likelihood

    @np.errstate(all="ignore")
    def step(
        self, rng: Generator, t: int, previous: State, y: Any, particles: int
    ) -> tuple[State, Floats | None]:
        step, values = self._steps[t], _Scope(self._shared, previous)
        gains: list[Any] = [] if t else [np.array([self._fixed])]
        for block in step.blocks:
            _compute(block.before, values)
            block.place(values, _draw(block, values, rng, particles, gains))
            for node in block.observations:
                gains.append(node.log_likelihood(values))
            _compute(block.outputs, values)
        state = {number: _for_all(values[number], particles).T for number in step.kept}
        return state, _for_all(sum(gains[1:], gains[0]), particles) if gains else None

    def log_transition(self, t: int, previous: State, state: State) -> Floats:
        step, values = self._steps[t], _Scope(self._shared, previous)
        total = np.zeros(len(state[step.blocks[0].node.number]))
        with np.errstate(all="ignore"):
            for block in step.blocks:
                # Pairs that the filter never formed may be invalid; they are then impossible.
                _compute(block.before, values, check=False)
                x = state[block.node.number].T
                total += block.node.law(values).log_density(x)
                block.probe(values, x)
                for node in block.observations:
                    assert node.observed is not None
                    total += node.law(values).log_density(node.observed)
                _compute(block.outputs, values, check=False)
            for number in step.carried:  # Another ancestor must leave the future's inputs as they were.
                same = np.isclose(values[number], state[number].T, rtol=1e-12, atol=0)
                total[~same.reshape(-1, len(total)).all(axis=0)] = -np.inf
        return np.where(np.isnan(total), -np.inf, total)

    def monitor(self, t: int, state: State) -> Arrays:
        """The cells of the step's monitored nodes, side by side."""
        if not (nodes := self._steps[t].monitored):
            return {}
        if len(nodes) == 1 and (only := state.get(nodes[0].number)) is not None and only.ndim == 1:
            return {CELLS: only[:, None]}
        count = len(next(iter(state.values()))) if state else 1
        found = (state[n.number].T if n.number in state else self._shared[n.number] for n in nodes)
        return {CELLS: np.concatenate([_for_all(each, count).reshape(-1, count) for each in found]).T}


def _draw(block: Block, values: Scope, rng: Generator, count: int, gains: list[Any]) -> np.ndarray:
    node, prior = block.node, block.node.law(values)
    if block.proposal == "prior":
        return node.checked(prior.draw(rng, count))
    proposal = CONDITIONALS[block.proposal](block, prior, values)
    x = node.checked(proposal.draw(rng, count))
    gains.append(node.checked(prior.log_density(x) - proposal.log_density(x)))
    return x


def _compute(nodes: list[Node], values: Scope, check: bool = True) -> None:
    for node in nodes:
        values[node.number] = node.compute(values) if check else node.arguments[0].value(values)


def _for_all(value: np.ndarray, count: int) -> np.ndarray:
    return value if value.shape[-1] == count else np.repeat(value, count, axis=-1)


def simulate(graph: Graph, rng: Generator) -> Arrays:
    """Every variable, after one draw of each latent node."""
    values: Scope = {}
    arrays = {name: variable.values.copy() for name, variable in graph.variables.items()}
    with np.errstate(all="ignore"):
        for node in graph.order:
            if node.role in RANDOM:
                latent = node.role is Role.LATENT
                value = node.checked(node.law(values).draw(rng, 1)) if latent else node.compute(values)
                values[node.number], cells = value, arrays[node.name]
                cells[node.index] = value.reshape(cells[node.index].shape)
    return arrays
