"""Which parents each member should have, given who is trading."""

from collections.abc import Sequence

import numpy as np

from sgdlm.filter.spec import ParentChoice, Spec
from sgdlm.filter.state import Layout
from sgdlm.model.arrays import Flags, Integers
from sgdlm.model.graph import EMPTY
from sgdlm.model.parents import Ranking


def quota_of(name: str, parents: ParentChoice, founder: bool) -> int:
    """A series that a parents file leaves out has none, unless it came after the file was written."""
    if name in parents.named or (founder and parents.named):
        return len(parents.named.get(name, ()))
    return parents.quota


def rank_candidates(layout: Layout, past: np.ndarray, spec: Spec) -> Ranking:
    """How strong each member is as a parent of each other, by the market's `past` returns (days, n)."""
    signal = returns = past[:, layout.members].astype(float)
    for component in spec.components:
        signal = component.parent_signal(signal, layout)
    return Ranking(returns, spec.parents.rule, spec.parents.ridge, spec.priors != "paper", signal)


def eligible(layout: Layout, member: int, series: Sequence[str], spec: Spec) -> Flags:
    """(m,) who may be chosen as its parent."""
    allowed, childless = layout.active, spec.parents.childless
    if childless:
        allowed = allowed & np.array([series[j] not in childless for j in layout.members.tolist()])
    return allowed & (np.arange(len(allowed)) < member) if spec.parents.acyclic else allowed


def assign_parents(layout: Layout, series: Sequence[str], past: np.ndarray, spec: Spec) -> Integers:
    """(m, slots): averages and named parents first, then those that a member has, then the strongest.

    Inactive parents go, and those that stay keep their slots.
    """
    offset, in_aggregate = len(layout.weights), layout.weights != 0
    usable = {
        *np.flatnonzero(in_aggregate.any(axis=1)).tolist(),
        *(offset + layout.members[layout.active]).tolist(),
    }
    node_of = {name: node for node, name in enumerate([*spec.aggregate_names, *series])}
    member_of = {offset + j: member for member, j in enumerate(layout.members.tolist())}
    ranking = rank_candidates(layout, past, spec)

    def nodes(names: Sequence[str]) -> list[int]:
        return [node_of[name] for name in names if name in node_of and node_of[name] in usable]

    rows = []
    for member, (j, quota, slots) in enumerate(
        zip(layout.members, layout.quota, layout.parents.tolist(), strict=True)
    ):
        averages = nodes([average.name for average in spec.averages if average.covers(series[j])])
        candidates = dict.fromkeys([*nodes(spec.parents.named.get(series[j], [])), *slots])
        wanted = [node for node in candidates if node in usable and node not in averages][:quota]
        kept = [member_of[node] for node in wanted if node >= offset]
        chosen = ranking.choose(
            member,
            quota - len(wanted) + len(kept),
            kept,
            eligible(layout, member, series, spec),
            in_aggregate[averages],
        )
        rows.append(
            _seated(slots, averages + wanted + (offset + layout.members[chosen[len(kept) :]]).tolist())
        )
    width = max(map(len, rows))
    return np.array([row + [EMPTY] * (width - len(row)) for row in rows], dtype=np.int64)


def _seated(slots: list[int], wanted: list[int]) -> list[int]:
    waiting = (node for node in wanted if node not in slots)
    return [node if node in wanted else next(waiting, EMPTY) for node in slots] + list(waiting)
