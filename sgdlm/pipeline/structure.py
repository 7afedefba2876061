"""The model's graph and dynamics, from the layout and from settings that name series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sgdlm.config import Config, DiscountName
from sgdlm.engines.plan import Plan, make_plan
from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import Dynamics, NormalGamma
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.pipeline.record import Record
from sgdlm.pipeline.state import Layout, State


@dataclass(frozen=True, eq=False)
class Structure:
    layout: Layout
    plan: Plan

    @property
    def graph(self) -> Graph:
        return self.plan.graph

    @staticmethod
    def of(state: State, config: Config, earlier: "Structure | None" = None) -> "Structure":
        if earlier and earlier.layout is state.layout:
            return earlier
        return Structure(state.layout, make_plan(graph_of(state.layout, state.series, config)))


def aggregate_names(config: Config) -> list[str]:
    return sorted(config.aggregates)


def aggregate_weights(layout: Layout, series: Sequence[str], config: Config) -> Floats:
    """(aggregates, m) over the active members, scaled up to the same gross weight; zero if too few remain."""
    weights = np.zeros((len(aggregate_names(config)), len(layout.members)))
    for row, name in zip(weights, aggregate_names(config), strict=True):
        given = config.aggregates[name]
        present = layout.active * [given.get(series[j], 0.0) for j in layout.members]
        if np.count_nonzero(present) >= min(2, sum(weight != 0 for weight in given.values())):
            row[:] = present * (np.abs(list(given.values())).sum() / np.abs(present).sum())
    return weights


def graph_of(layout: Layout, series: Sequence[str], config: Config) -> Graph:
    weights = aggregate_weights(layout, series, config)
    node = np.full(len(weights) + len(series) + 1, EMPTY)
    node[: len(weights)] = len(layout.members) + np.arange(len(weights))
    node[len(weights) + layout.members] = np.arange(len(layout.members))
    return Graph(node[layout.parents], weights)


def regressor_squares(record: Record, layout: Layout, graph: Graph, config: Config) -> Floats:
    """(m, p): the size of each state's regressor, squared; zero for states that a series does not have."""
    variance = record.tape.variance[layout.members]
    parents = Graph(graph.parents, np.abs(graph.aggregates)).parent_values(np.sqrt(variance)) ** 2
    own = [np.ones_like(variance), *[variance] * config.lags]
    return np.column_stack([*own, record.predictor_squares[layout.members], parents])


def dynamics_of(names: Sequence[str], belief: NormalGamma, slots: int, config: Config) -> Dynamics:
    def discounts(kind: DiscountName) -> Floats:
        common = getattr(config, kind)
        if not config.series_discounts:
            return np.full(len(names), common)
        return np.array([config.series_discounts.get(name, {}).get(kind, common) for name in names])

    predictors, transition = belief.mean.shape[1] - slots, _transition(belief, config)
    return Dynamics(
        predictors, discounts("delta_phi"), discounts("delta_gamma"), discounts("beta"), transition
    )


def _transition(belief: NormalGamma, config: Config) -> Floats | None:
    """`evolution` on the leading states that a series has, and the identity on the rest."""
    if config.evolution is None:
        return None
    identity = np.eye(belief.mean.shape[1])
    matrix = identity.copy()
    matrix[: len(config.evolution), : len(config.evolution)] = config.evolution
    used = np.einsum("jaa->ja", belief.scale) > 0
    return np.where(used[:, :, None] & used[:, None, :], matrix, identity)
