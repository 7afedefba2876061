"""Which parents each member should have, given who is trading."""

from collections.abc import Sequence

import numpy as np

from sgdlm.config import Config
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.graph import EMPTY
from sgdlm.model.market import without_market
from sgdlm.model.parents import Ranking
from sgdlm.pipeline.aggregates import MARKET, aggregate_names, sector_of
from sgdlm.pipeline.state import Layout

# A parent stays while it ranks within this many times the quota, and few go at once.
_TOLERATED_RANK, _MOST_LEAVING = 2, 3


def quota_of(name: str, config: Config, founder: bool) -> int:
    """A series that a parents file leaves out has none, unless it came after the file was written."""
    if not isinstance(config.parents, dict):
        assert isinstance(config.parents, int)
        return config.parents
    if name in config.parents or founder:
        return len(config.parents.get(name, ()))
    return max(map(len, config.parents.values()), default=0)


def _ranking(layout: Layout, history: Floats, config: Config) -> Ranking:
    assert config.parent_rule
    returns = history[:, layout.members].astype(float)
    signal = without_market(returns) if config.market and layout.weights[0].any() else None
    return Ranking(returns, config.parent_rule, config.ridge, config.priors != "paper", signal)


def assign_parents(layout: Layout, series: Sequence[str], history: np.ndarray, config: Config) -> Integers:
    """Averages and named parents first, then those that a member has, then the best by `history` (days, n).

    Inactive parents go, and those that stay keep their slots.
    """
    offset, in_aggregate = len(layout.weights), layout.weights != 0
    usable = {
        *np.flatnonzero(in_aggregate.any(axis=1)).tolist(),
        *(offset + layout.members[layout.active]).tolist(),
    }
    node_of = {name: node for node, name in enumerate([*aggregate_names(config), *series])}
    member_of = {offset + j: member for member, j in enumerate(layout.members.tolist())}
    named = config.parents if isinstance(config.parents, dict) else {}
    ranking, sectors = _ranking(layout, history, config), sector_of(config)

    def nodes(names: Sequence[str | None]) -> list[int]:
        return [node_of[name] for name in names if name in node_of and node_of[name] in usable]

    rows = []
    for member, (j, quota, slots) in enumerate(
        zip(layout.members, layout.quota, layout.parents.tolist(), strict=True)
    ):
        averages = nodes([MARKET, sectors.get(series[j])])
        candidates = dict.fromkeys([*nodes(named.get(series[j], [])), *slots])
        wanted = [node for node in candidates if node in usable and node not in averages][:quota]
        kept = [member_of[node] for node in wanted if node >= offset]
        chosen = ranking.choose(
            member, quota - len(wanted) + len(kept), kept, layout.active, in_aggregate[averages]
        )
        rows.append(
            _seated(slots, averages + wanted + (offset + layout.members[chosen[len(kept) :]]).tolist())
        )
    width = max(map(len, rows))
    return np.array([row + [EMPTY] * (width - len(row)) for row in rows], dtype=np.int64)


def _seated(slots: list[int], wanted: list[int]) -> list[int]:
    waiting = (node for node in wanted if node not in slots)
    return [node if node in wanted else next(waiting, EMPTY) for node in slots] + list(waiting)


def outranked(layout: Layout, history: np.ndarray, config: Config) -> Flags:
    """(m, slots): the weakest of the parents that have fallen well behind other candidates."""
    ranking, parents = _ranking(layout, history, config), layout.graph().parents
    leaving = np.zeros(parents.shape, dtype=bool)
    for member, nodes in enumerate(parents):
        slots = np.flatnonzero((nodes != EMPTY) & (nodes < len(parents)))
        ranks = ranking.ranks(member, nodes[slots], layout.active)
        worst = np.argsort(-ranks, kind="stable")[:_MOST_LEAVING]
        leaving[member, slots[worst]] = ranks[worst] >= _TOLERATED_RANK * len(slots)
    return leaving
