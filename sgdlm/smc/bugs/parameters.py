"""The prior that a model's own text gives to the nodes that PMMH samples."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdlm.errors import InputError
from sgdlm.smc.bugs.graph import RANDOM, Graph
from sgdlm.smc.bugs.nodes import Node, Role
from sgdlm.smc.bugs.program import shared_values
from sgdlm.smc.inference.coordinates import Joint, JointPrior
from sgdlm.smc.inference.priors import Prior, Values, usable_start

_TRIAL_DRAWS = 101
_JOINTS: dict[str | None, Any] = {"Dirichlet": "shares", "Wishart": "positive definite"}


def prior_and_start(graph: Graph, start: Mapping[str, Any]) -> tuple[Prior, Values]:
    if unknown := set(start) - set(graph.parameters):
        raise InputError(f"{unknown.pop()} has a start but is no parameter. Add it to the parameters.")
    nodes = [node for node in graph.order if node.role is Role.PARAMETER]
    for node in nodes:
        _check(graph, node)
    derived = _feeding(graph, nodes)

    def log_density(parameters: Values) -> float:
        values, total = shared_values(graph, [parameters], derived), 0.0
        with np.errstate(all="ignore"):
            for node in nodes:
                total += node.law(values).log_density(values[node.number]).item()
                if not abs(total) < math.inf:  # Such as a bound that lies beyond the other.
                    return -math.inf
        return total

    with np.errstate(all="ignore"):
        typical, lows, highs = _survey(graph, {*nodes, *derived})
    bounds = {name: (_join(graph, name, lows), _join(graph, name, highs)) for name in graph.parameters}
    first = {name: _join(graph, name, typical) for name in graph.parameters}
    for name, value in start.items():
        if np.asarray(value).dtype.kind not in "iuf":
            raise InputError(f"the start of {name} is {value!r}. Give numbers.")
        if np.shape(value) != np.shape(first[name]):
            raise InputError(
                f"the start of {name} has shape {np.shape(value)}. Give {np.shape(first[name])}."
            )
    joints = tuple(
        _joint(graph, name, node)
        for name, own in graph.parameters.items()
        for node in own
        if node.family in _JOINTS
    )
    return JointPrior(log_density, bounds, joints), first | dict(start)


def _joint(graph: Graph, name: str, node: Node) -> Joint:
    whole = graph.variables[node.name].shape if name == node.name else node.shape
    cells = np.arange(math.prod(whole)).reshape(whole)
    return Joint(name, (cells[node.index] if name == node.name else cells).ravel(), _JOINTS[node.family])


def _check(graph: Graph, node: Node) -> None:
    if node.distribution is None:
        raise InputError(f"{node.name} has no prior. Define it with ~ in the model.")
    if node.distribution.discrete:
        raise InputError(f"{node.place} is discrete, and PMMH cannot walk on it. Monitor it instead.")
    if any(graph.nodes[parent].role in RANDOM for parent in node.parents):
        raise InputError(f"{node.place} has a latent parent. Make that a parameter too.")


def _feeding(graph: Graph, nodes: list[Node]) -> list[Node]:
    """List the derived nodes that the priors of `nodes` need."""
    needed = {node.number for node in nodes}
    for node in reversed(graph.order):
        if node.number in needed:
            needed.update(node.parents)
    return [node for node in graph.order if node.number in needed and node.role is Role.DERIVED]


def _survey(graph: Graph, nodes: set[Node]) -> tuple[dict[int, Any], ...]:
    """Return each parameter's rough prior median, and the lower and upper ends of its support."""
    rng, typical, lows, highs = np.random.default_rng(0), dict[int, Any](), {}, {}
    for node in filter(nodes.__contains__, graph.order):
        if node.role is Role.DERIVED:
            typical[node.number] = node.compute(typical)
            continue
        if node.family in _JOINTS:
            shares = node.arguments[0].value(typical) > 0
            middle = shares / shares.sum() if node.family == "Dirichlet" else np.eye(len(shares))[..., None]
            typical[node.number] = lows[node.number] = highs[node.number] = middle
            continue
        law = node.law(typical)
        # A support that may move with other parameters is left to the density.
        moves = node.parents and (node.bounds or (node.distribution and node.distribution.moving_support))
        low, high = (-math.inf, math.inf) if moves else law.support()
        drawn = node.checked(law.draw(rng, _TRIAL_DRAWS))
        lower, median, upper = np.quantile(drawn, [0.3, 0.5, 0.7], axis=-1, keepdims=True)
        # Under a vague prior about zero, the median's own error would be a very poor start.
        median = np.where((lower < 0) & (upper > 0), 0.0, median)
        typical[node.number] = usable_start(median, low, high)
        lows[node.number], highs[node.number] = (np.broadcast_to(end, median.shape) for end in (low, high))
    return typical, lows, highs


def _join(graph: Graph, name: str, values: Mapping[int, np.ndarray]) -> Any:
    nodes = graph.parameters[name]
    if name != nodes[0].name:
        return values[nodes[0].number][..., 0][()]
    variable = graph.variables[name]
    if (variable.owners < 0).any():
        raise InputError(
            f"only part of {name} has a prior. Name its nodes one by one, like {nodes[0].label}."
        )
    cells = np.empty(variable.shape)
    for node in nodes:
        cells[node.index] = values[node.number].reshape(cells[node.index].shape)
    return cells.item() if cells.shape == (1,) else cells
