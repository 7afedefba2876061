"""Step F: from today's posterior (m, C, n, s) to tomorrow's prior (a, R, r, c).

a = Gm,    R = GCG′ with each block divided by its discount δ,    r = βn,    c = s
"""

from collections.abc import Sequence

import numpy as np

from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Layout, State
from sgdlm.inputs.history import MarketHistory
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.dlm import Dynamics, NormalGamma, evolve
from sgdlm.model.priors import bounded, opened
from sgdlm.model.stacks import series_first


def evolve_state(state: State, posterior: NormalGamma, forecast: Predictive, spec: Spec) -> State:
    """A series without a usable return keeps its prior: its belief does not age."""
    prior = evolve(posterior, dynamics_of(state.series, state.layout.members, posterior, state.slots, spec))
    variance = state.history.recent.variance[state.layout.members]
    squares = regressor_squares(state.history, state.layout, spec.lags)
    prior, lags = bounded(opened(prior, variance, squares), variance, squares), state.lags
    if spec.lags:
        lags = np.column_stack([forecast.filled, state.lags])[:, : spec.lags]
        lags = np.where(np.reshape(forecast.outcome.closed, (-1, 1)), state.lags, lags)
    return state._replace(prior=prior.where(forecast.outcome.usable, state.prior), lags=lags)


def dynamics_of(
    names: Sequence[str], series: Integers, belief: NormalGamma, slots: int, spec: Spec
) -> Dynamics:
    """G and the discounts of those `series` among the market's `names`, whose belief this is."""
    table = np.array(spec.discounts, float)[:, None].repeat(len(series), axis=1)
    if spec.series_discounts:
        table.T[:] = [spec.series_discounts.get(names[j], spec.discounts) for j in series.tolist()]
    delta_phi, delta_gamma, beta = table
    return Dynamics(belief.mean.shape[1] - slots, delta_phi, delta_gamma, beta, _transition(belief, spec))


def node_sizes(history: MarketHistory, layout: Layout) -> Floats:
    """(m + aggregates,): standard deviations; for an aggregate, as if its members moved as one."""
    sd = np.sqrt(history.recent.variance[layout.members])
    return np.concatenate([sd, (np.abs(layout.weights) * sd).sum(axis=1)])


def regressor_squares(history: MarketHistory, layout: Layout, lags: int) -> Floats:
    """(m, p): the size of each state's regressor, squared; zero for states that a series does not have."""
    members, own = layout.members, 1 + lags + history.predictor_squares.shape[1]
    nodes = np.concatenate([node_sizes(history, layout) ** 2, [0]])
    squares = layout.graph.parent_rows(nodes[None], own + layout.graph.slots)[0]
    squares[0], squares[1 : 1 + lags] = 1, history.recent.variance[members]
    squares[1 + lags : own] = history.predictor_squares[members].T
    return series_first(squares)


def _transition(belief: NormalGamma, spec: Spec) -> Floats | None:
    """`evolution` on the leading states that a series has, and the identity on the rest."""
    if not spec.evolution:
        return None
    identity = np.eye(belief.mean.shape[1])
    matrix = identity.copy()
    matrix[: len(spec.evolution), : len(spec.evolution)] = spec.evolution
    used = belief.diagonal > 0
    return np.where(used[:, :, None] & used[:, None, :], matrix, identity)
