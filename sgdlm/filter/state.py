"""All that the filter carries from one close to the next.

The *market* is every series that the store has seen, n of them. The *members* are the m among them that are
in the model, and get forecasts. Nodes are numbered as in the store: aggregates first, then the market.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sgdlm.engines.plan import Plan, make_plan
from sgdlm.inputs.history import MarketHistory
from sgdlm.model.arrays import Flags, Floats, Integers, zero_for_nan
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.relations import Relations
from sgdlm.values.base import Values

Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class Layout:
    """Who is in the model, and who explains whom. States share one until that changes, and its plan too."""

    members: Integers  # (m,) ascending
    active: Flags  # (m,) trading, moving and no duplicate: may be a parent, and count in averages
    quota: Integers  # (m,) how many parents each should have
    parents: Integers  # (m, slots) nodes, or EMPTY
    weights: Floats  # (aggregates, m)

    @cached_property
    def graph(self) -> Graph:
        """Numbered for the model: members first, then aggregates."""
        aggregates, members = self.weights.shape
        node = np.full(aggregates + self.members[-1] + 2, EMPTY)
        node[:aggregates] = members + np.arange(aggregates)
        node[aggregates + self.members] = np.arange(members)
        return Graph(node[self.parents], self.weights)

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.graph)

    def rows_of(self, series: Integers) -> tuple[Integers, Flags]:
        """The row of each of the market's `series`, and whether it has one. If not, its row is arbitrary."""
        rows = np.minimum(np.searchsorted(self.members, series), len(self.members) - 1)
        return rows, self.members[rows] == series


class Backlog(NamedTuple):
    """What true prices have done since they were last quoted, by series of the market: `filter/gaps.py`."""

    mean: Floats = np.zeros(0)
    variance: Floats = np.zeros(0)  # of each series' own part
    shared: Floats = np.zeros(0)  # its loading on one normal that all share
    unchanged: Integers = np.zeros(0, np.int64)  # those of its days on which the price stood still
    passed: Floats = np.zeros(0)  # what was expected on the latest such days, if they passed for returns
    spanning: bool = True  # whether the input's returns cover the gaps before them, as those of prices do


class State(NamedTuple):
    values: Values
    history: MarketHistory
    layout: Layout
    prior: NormalGamma  # of the members, for the next day: the paper's (a, R, r, c)
    lags: Floats  # (m, lags) the latest returns first, gaps filled
    age: int  # days filtered
    parts: Mapping[type, Any]  # the components' own states, each under its type
    # By series of the market, as far as there is anything to keep.
    relations: Relations = Relations()
    backlog: Backlog = Backlog()
    pending: Floats = np.zeros(0)  # what the leads will add to its next return
    forgetting: Integers = np.zeros(0, np.int64)  # the moves for which a declared break still acts

    def part(self, kind: type[Part]) -> Part:
        return self.parts[kind]

    def with_part(self, part: object) -> "State":
        return self._replace(parts={**self.parts, type(part): part})

    @property
    def time(self) -> np.datetime64:
        return self.history.time

    @property
    def series(self) -> tuple[str, ...]:
        return self.history.series

    @property
    def slots(self) -> int:
        return self.layout.parents.shape[1]

    @property
    def member_names(self) -> list[str]:
        series, members = self.series, self.layout.members
        return list(series) if len(members) == len(series) else [series[j] for j in members.tolist()]

    @property
    def predictors(self) -> Floats:
        """(m, predictors) for the next day: one, own lags, then the others."""
        (members, lags), others = self.lags.shape, self.history.predictors
        predictors = np.empty((members, 1 + lags + others.shape[1]))
        predictors[:, 0], predictors[:, 1 : 1 + lags] = self.values.intercept, self.lags
        if others.size:
            predictors[:, 1 + lags :] = zero_for_nan(others[self.layout.members])
        return predictors

    def widen(self, values: np.ndarray, fill: float = np.nan, axis: int = 0) -> np.ndarray:
        """From members to the market, along one axis. If all series are members, this is `values` itself."""
        members = self.layout.members
        if len(members) == len(self.series):
            return values
        rows = np.full(len(self.series), -1)
        rows[members] = np.arange(len(members))
        wide = values.take(rows, axis)
        wide.swapaxes(0, axis)[rows < 0] = fill
        return wide
