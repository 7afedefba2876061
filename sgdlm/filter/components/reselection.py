"""Parents that follow the market: now and then the outranked ones are faded out, and their slots refilled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgdlm.filter.parent_selection import rank_candidates
from sgdlm.filter.review import past_errors
from sgdlm.filter.spec import Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Flags
from sgdlm.model.graph import EMPTY
from sgdlm.model.rewiring import faded


class PhaseOut(NamedTuple):
    leaving: Flags  # (m, slots)


@dataclass(frozen=True)
class Reselection(Component):
    period: int  # days between choices
    fade_days: int
    tolerated_rank: int  # a parent stays while it ranks within this many times the quota
    most_leaving: int  # of one series' parents at once
    part = PhaseOut

    def start(self, state: State, spec: Spec) -> State:
        return state.with_part(PhaseOut(np.zeros(state.layout.parents.shape, dtype=bool)))

    def review_parents(self, state: State, spec: Spec) -> tuple[State, Flags | None]:
        days_left = -int(state.age) % self.period
        leaving = (
            self._outranked(state, spec) if days_left == self.fade_days - 1 else state.part(PhaseOut).leaving
        )
        if leaving.any():
            state = state._replace(prior=faded(state.prior, leaving, 1 / (days_left + 1)))
        return (state.with_part(PhaseOut(leaving)), None) if days_left else (self.start(state, spec), leaving)

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        """A parent goes on fading as long as it keeps its slot."""
        if after.layout is before.layout:
            return after
        source, stays = before.layout.rows_of(after.layout.members)
        kept = stays[:, None] & (before.layout.parents[source] == after.layout.parents[:, : before.slots])
        leaving = after.part(PhaseOut).leaving[source] & kept
        return after.with_part(PhaseOut(np.pad(leaving, ((0, 0), (0, after.slots - before.slots)))))

    def _outranked(self, state: State, spec: Spec) -> Flags:
        """(m, slots): the weakest of the parents that have fallen well behind other candidates."""
        graph = state.layout.graph
        parents = np.where(graph.parents < graph.series, graph.parents, EMPTY)
        past = past_errors(state.history.returns, state.history, state.relations, state.age, spec)
        ranks = rank_candidates(state.layout, state.series, past, spec).ranks(parents)
        leaving = ranks >= self.tolerated_rank * (parents != EMPTY).sum(axis=1, keepdims=True)
        spared = np.argsort(-ranks, axis=1, kind="stable")[:, self.most_leaving :]
        np.put_along_axis(leaving, spared, False, axis=1)
        return leaving
