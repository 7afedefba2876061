"""Step F: from today's posterior (m, C, n, s) to tomorrow's prior (a, R, r, c).

a = Gm,    R = GCG′ with each block divided by its discount δ,    r = βn,    c = s
"""

from collections.abc import Sequence

import numpy as np

from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Layout, State
from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import Dynamics, NormalGamma, evolve
from sgdlm.model.priors import bounded, opened
from sgdlm.universe.history import MarketHistory


def evolve_state(state: State, posterior: NormalGamma, forecast: Predictive, spec: Spec) -> State:
    """A series without a usable return keeps its prior: its belief does not age."""
    prior = evolve(posterior, dynamics_of(state.member_names, posterior, state.slots, spec))
    variance = state.history.recent.variance[state.layout.members]
    squares = regressor_squares(state.history, state.layout, spec.lags)
    prior = bounded(opened(prior, variance, squares), variance, squares)
    lags = np.column_stack([forecast.filled, state.lags])[:, : spec.lags]
    lags = np.where(np.reshape(forecast.outcome.closed, (-1, 1)), state.lags, lags)
    return state._replace(prior=prior.where(forecast.outcome.usable, state.prior), lags=lags)


def dynamics_of(names: Sequence[str], belief: NormalGamma, slots: int, spec: Spec) -> Dynamics:
    """G and the discounts of the series `names`, whose belief this is."""
    if spec.series_discounts:
        table = np.array([spec.series_discounts.get(name, spec.discounts) for name in names])
    else:
        table = np.tile(spec.discounts, (len(names), 1))
    delta_phi, delta_gamma, beta = table.T.copy()
    return Dynamics(belief.mean.shape[1] - slots, delta_phi, delta_gamma, beta, _transition(belief, spec))


def node_sizes(history: MarketHistory, layout: Layout) -> Floats:
    """(m + aggregates,): standard deviations; for an aggregate, as if its members moved as one."""
    sd = np.sqrt(history.recent.variance[layout.members])
    return np.concatenate([sd, (np.abs(layout.weights) * sd).sum(axis=1)])


def regressor_squares(history: MarketHistory, layout: Layout, lags: int) -> Floats:
    """(m, p): the size of each state's regressor, squared; zero for states that a series does not have."""
    variance = history.recent.variance[layout.members]
    parents = np.append(node_sizes(history, layout), 0)[layout.graph.parents] ** 2
    own = [np.ones_like(variance), *[variance] * lags]
    return np.column_stack([*own, history.predictor_squares[layout.members], parents])


def _transition(belief: NormalGamma, spec: Spec) -> Floats | None:
    """`evolution` on the leading states that a series has, and the identity on the rest."""
    if not spec.evolution:
        return None
    identity = np.eye(belief.mean.shape[1])
    matrix = identity.copy()
    matrix[: len(spec.evolution), : len(spec.evolution)] = spec.evolution
    used = belief.diagonal > 0
    return np.where(used[:, :, None] & used[:, None, :], matrix, identity)
