"""The model's graph and dynamics, from settings that name series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sgdlm.config import Config, DiscountName
from sgdlm.engines.plan import Plan, make_plan
from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import Dynamics
from sgdlm.model.graph import Graph
from sgdlm.pipeline.state import State


@dataclass(frozen=True, eq=False)
class Structure:
    plan: Plan
    dynamics: Dynamics

    @property
    def graph(self) -> Graph:
        return self.plan.graph

    @staticmethod
    def of(state: State, config: Config) -> "Structure":
        graph = Graph(state.parents, aggregate_weights(state.series, config))
        discounts = (_discounts(name, state.series, config) for name in ("delta_phi", "delta_gamma", "beta"))
        dynamics = Dynamics(state.predictors.shape[1], *discounts, transition=_transition(state, config))  # type: ignore[misc]
        return Structure(make_plan(graph), dynamics)


def aggregate_weights(series: Sequence[str], config: Config) -> Floats:
    weights = [
        [members.get(name, 0.0) for name in series] for _, members in sorted(config.aggregates.items())
    ]
    return np.array(weights).reshape(len(weights), len(series))


def _discounts(discount: DiscountName, series: Sequence[str], config: Config) -> Floats:
    common = getattr(config, discount)
    return np.array([config.series_discounts.get(name, {}).get(discount, common) for name in series])


def _transition(state: State, config: Config) -> Floats | None:
    """`evolution` on the leading states that a series has, and the identity on the rest."""
    if config.evolution is None:
        return None
    identity = np.eye(state.prior.mean.shape[1])
    matrix = identity.copy()
    matrix[: len(config.evolution), : len(config.evolution)] = config.evolution
    used = np.einsum("jaa->ja", state.prior.scale) > 0
    return np.where(used[:, :, None] & used[:, None, :], matrix, identity)
