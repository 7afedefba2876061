"""The model's graph, dynamics and shocks, from the state and from settings that name series."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sgdlm.config import Config, DiscountName
from sgdlm.engines.plan import Plan, make_plan
from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.dlm import Dynamics, NormalGamma
from sgdlm.model.graph import Graph
from sgdlm.model.shocks import Shocks
from sgdlm.pipeline.record import Record
from sgdlm.pipeline.state import Layout, State

# Rewiring looks at the plans before and after, and the day loop then asks for the second again.
_plan_of = lru_cache(maxsize=2)(make_plan)


@dataclass(frozen=True, eq=False)
class Structure:
    layout: Layout
    plan: Plan

    @property
    def graph(self) -> Graph:
        return self.plan.graph

    @staticmethod
    def of(state: State, earlier: "Structure | None" = None) -> "Structure":
        if earlier and earlier.layout is state.layout:
            return earlier
        return Structure(state.layout, _plan_of(state.layout.graph()))


def market_slots(layout: Layout, config: Config) -> Flags:
    """(m, slots): where the parent is the market, which is node 0."""
    return (layout.parents == 0) & bool(config.market)


def shocks_of(state: State, config: Config) -> Shocks:
    return Shocks(config.tail_dof or 0.0, bool(config.common_volatility), float(state.log_level))


def node_sizes(record: Record, layout: Layout) -> Floats:
    """(m + aggregates,): standard deviations; for an aggregate, as if its members moved as one."""
    sd = np.sqrt(record.tape.variance[layout.members])
    return np.concatenate([sd, (np.abs(layout.weights) * sd).sum(axis=1)])


def regressor_squares(record: Record, layout: Layout, config: Config) -> Floats:
    """(m, p): the size of each state's regressor, squared; zero for states that a series does not have."""
    variance = record.tape.variance[layout.members]
    parents = np.append(node_sizes(record, layout), 0)[layout.graph().parents] ** 2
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
