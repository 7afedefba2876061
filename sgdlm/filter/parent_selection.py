"""Which parents each member should have, given who is trading."""

from collections.abc import Sequence

import numpy as np

from sgdlm.filter.spec import ParentChoice, Spec
from sgdlm.filter.state import Layout
from sgdlm.model.arrays import Integers
from sgdlm.model.graph import EMPTY
from sgdlm.model.parents import Ranking


def quota_of(name: str, parents: ParentChoice, initial: bool) -> int:
    """A series that a parents file leaves out has none, unless it came after the file was written."""
    if name in parents.named or (initial and parents.named):
        return len(parents.named.get(name, ()))
    return parents.quota


def rank_candidates(layout: Layout, series: Sequence[str], past: np.ndarray, spec: Spec) -> Ranking:
    """How strong each member is as a parent of each other, by the market's `past` returns (days, n)."""
    signal = returns = past.take(layout.members, axis=1)
    for component in spec.components:
        signal = component.parent_signal(signal)
    choice = spec.parents
    allowed = layout.active & [series[j] not in choice.childless for j in layout.members.tolist()]
    if choice.acyclic:
        allowed = allowed & np.tri(len(allowed), k=-1, dtype=bool)
    return Ranking(returns, choice.rule, choice.ridge, spec.priors != "paper", allowed, signal)


def assign_parents(layout: Layout, series: Sequence[str], past: np.ndarray, spec: Spec) -> Integers:
    """(m, slots): averages and named parents first, then those that a member has, then the strongest.

    Inactive parents go, and those that stay keep their slots.
    """
    names, in_aggregate = [series[j] for j in layout.members.tolist()], layout.weights != 0
    nodes = len(in_aggregate) + layout.members
    usable = np.append(np.flatnonzero(in_aggregate.any(axis=1)), nodes[layout.active])

    averages = np.full((len(names), len(spec.averages)), EMPTY)
    for node, average in enumerate(spec.averages):
        if node in usable:
            averages[[name in average.series for name in names], node] = node

    named = _named_nodes(names, series, spec)
    candidates = np.hstack([named, _without(layout.parents, named)])
    candidates = _without(np.where(np.isin(candidates, usable), candidates, EMPTY), averages)
    kept = np.where((candidates != EMPTY).cumsum(axis=1) <= layout.quota[:, None], candidates, EMPTY)

    chosen = rank_candidates(layout, series, past, spec).choose(
        layout.quota - (kept != EMPTY).sum(axis=1),
        np.where(kept >= len(in_aggregate), np.searchsorted(nodes, kept), EMPTY),
        in_aggregate[: len(spec.averages)],
        averages != EMPTY,
    )
    return _seated(layout.parents, np.hstack([averages, kept, np.append(nodes, EMPTY)[chosen]]))


def _named_nodes(names: Sequence[str], series: Sequence[str], spec: Spec) -> Integers:
    """List the parents that the user named for each of `names`, padded with EMPTY."""
    node_of = {name: node for node, name in enumerate([*spec.aggregate_names, *series])}
    named = spec.parents.named
    nodes = np.full((len(names), max(map(len, named.values()), default=0)), EMPTY)
    for member, name in enumerate(names):
        if name in named:
            parents = [node_of.get(parent, EMPTY) for parent in dict.fromkeys(named[name])]
            nodes[member, : len(parents)] = parents
    return nodes


def _without(nodes: Integers, others: Integers) -> Integers:
    """Empty the places of the nodes that are also in the same row of `others`."""
    for other in others.T:
        nodes = np.where(nodes == other[:, None], EMPTY, nodes)
    return nodes


def _seated(slots: Integers, wanted: Integers) -> Integers:
    """Leave the `wanted` nodes in the `slots` that they have, and put the rest in the first free ones."""
    seats = np.full((len(slots), max(slots.shape[1], (wanted != EMPTY).sum(axis=1).max())), EMPTY)
    seats[:, : slots.shape[1]] = np.where(_without(slots, wanted) == EMPTY, slots, EMPTY)
    waiting, free = _without(wanted, slots), seats == EMPTY
    free &= free.cumsum(axis=1) <= (waiting != EMPTY).sum(axis=1, keepdims=True)
    seats[free] = waiting[waiting != EMPTY]
    return seats
