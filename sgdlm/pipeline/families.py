"""Which parents each member should have, given who is trading."""

from collections.abc import Sequence

import numpy as np

from sgdlm.config import Config
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.graph import EMPTY
from sgdlm.model.parents import Ranking
from sgdlm.pipeline.state import Layout
from sgdlm.pipeline.structure import aggregate_names, aggregate_weights


def quota_of(name: str, config: Config, founder: bool) -> int:
    """A series that a parents file leaves out has none, unless it came after the file was written."""
    if not isinstance(config.parents, dict):
        assert isinstance(config.parents, int)
        return config.parents
    if name in config.parents or founder:
        return len(config.parents.get(name, ()))
    return max(map(len, config.parents.values()), default=0)


def assign_parents(layout: Layout, series: Sequence[str], history: Floats, config: Config) -> Integers:
    """Named parents first, then those that a member has, then the best of the rest by `history` (days, n).

    Inactive parents go, and those that stay keep their slots.
    """
    aggregates = aggregate_names(config)
    offset = len(aggregates)
    usable = {*np.flatnonzero(aggregate_weights(layout, series, config).any(axis=1)).tolist()}
    usable |= {*(offset + layout.members[layout.active]).tolist()}
    node_of = {name: node for node, name in enumerate([*aggregates, *series])}
    member_of = {offset + j: member for member, j in enumerate(layout.members.tolist())}
    named = config.parents if isinstance(config.parents, dict) else {}
    assert config.parent_rule
    ranking = Ranking(history[:, layout.members], config.parent_rule, config.ridge, config.priors != "paper")

    rows = []
    for member, (j, quota, slots) in enumerate(
        zip(layout.members, layout.quota, layout.parents.tolist(), strict=True)
    ):
        candidates = [*(node_of.get(name, EMPTY) for name in named.get(series[j], ())), *slots]
        wanted = [node for node in dict.fromkeys(candidates) if node in usable][:quota]
        kept = [member_of[node] for node in wanted if node >= offset]
        chosen = ranking.choose(member, quota - len(wanted) + len(kept), kept, layout.active)
        rows.append(_seated(slots, wanted + (offset + layout.members[chosen[len(kept) :]]).tolist()))
    width = max(map(len, rows))
    return np.array([row + [EMPTY] * (width - len(row)) for row in rows], dtype=np.int64)


def _seated(slots: list[int], wanted: list[int]) -> list[int]:
    waiting = (node for node in wanted if node not in slots)
    return [node if node in wanted else next(waiting, EMPTY) for node in slots] + list(waiting)
