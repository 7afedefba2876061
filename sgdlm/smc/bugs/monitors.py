"""Names of variables or of parts of them, such as `c[2:10]` and `x[1,]`."""

import re
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from sgdlm.errors import InputError
from sgdlm.model.arrays import Integers
from sgdlm.smc.bugs.graph import Graph
from sgdlm.smc.bugs.nodes import Role

Monitors: TypeAlias = dict[str, list[Integers]]  # for each variable, the indices along each axis, from 0
Names: TypeAlias = str | Iterable[str]


def listed(names: Names) -> list[str]:
    """List the names, which commas outside brackets also separate."""
    parts = (re.split(r",(?![^\[]*\])", str(each)) for each in ([names] if isinstance(names, str) else names))
    return list(dict.fromkeys(name.replace(" ", "") for each in parts for name in each))


def monitors(graph: Graph, names: Iterable[str]) -> Monitors:
    """Find the cells that `names` ask for. Parts of one variable give the smallest grid that holds them."""
    found: Monitors = {}
    for text in names:
        name, axes = _part(graph, text)
        found[name] = [np.union1d(*pair) for pair in zip(found.get(name, axes), axes, strict=True)]
    return found


def parameter_names(graph: Graph, names: Iterable[str]) -> list[str]:
    """Check the parameters' names, and expand a part, or a partly observed variable, into its nodes."""
    found, taken = [], set[int]()
    for text in names:
        if text.partition("[")[0] not in graph.variables:
            raise InputError(f"{text} cannot be a parameter. Name a node that is defined with ~.")
        name, axes = _part(graph, text)
        owners = graph.variables[name].owners
        chosen = owners[np.ix_(*axes)]
        nodes = [graph.nodes[number] for number in np.unique(chosen[chosen >= 0])]
        if np.isin(owners, [node.number for node in nodes]).sum() != (chosen >= 0).sum():
            raise InputError(f"{text} cannot be a parameter. Name whole nodes that are defined with ~.")
        if any(node.family == "completed" for node in nodes):
            raise InputError(
                f"the data give part of {text}, so it cannot be a parameter. Monitor it instead."
            )
        unknown = [node for node in nodes if node.role is Role.LATENT] or nodes
        if taken & (numbers := {node.number for node in unknown}):
            raise InputError(f"{text} overlaps another parameter. Name each node once.")
        taken |= numbers
        whole = text == name and len(unknown) == len(nodes) and chosen.min() >= 0
        found += [text] if whole or not nodes else [node.label for node in unknown]
    return found


def _part(graph: Graph, text: str) -> tuple[str, list[Integers]]:
    name, bracket, rest = text.partition("[")
    if name not in graph.variables:
        raise InputError(f"the model has no variable {name}. Name any of {', '.join(graph.variables)}.")
    shape = graph.variables[name].shape
    parts = rest.removesuffix("]").split(",") if bracket else [""] * len(shape)
    if len(parts) == len(shape) and (not bracket or rest.endswith("]")):
        axes = [_indices(graph, part, length) for part, length in zip(parts, shape, strict=True)]
        if all(axis.size for axis in axes):
            return name, axes
    whole = ",".join(f"1:{length}" for length in shape)
    raise InputError(f"{text} is no part of {name}. Give indices or ranges within {name}[{whole}].")


def _indices(graph: Graph, part: str, length: int) -> Integers:
    """Return the indices that `part` names, or none if it is faulty. An end may name a number in the data."""
    ends = []
    for end in part.split(":") if part else ("1", str(length)):
        given = graph.variables[end].values if end in graph.variables else np.array([])
        ends.append(float(end) if end.isdecimal() else given.item() if given.size == 1 else 0)
    usable = len(ends) <= 2 and all(1 <= end <= length and end % 1 == 0 for end in ends)
    return np.arange(int(ends[0]) - 1, int(ends[-1])) if usable else np.arange(0)
