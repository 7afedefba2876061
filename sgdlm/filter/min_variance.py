"""The minimum-variance portfolio of a state's next day."""

import numpy as np

from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats
from sgdlm.model.shocks import Shocks
from sgdlm.model.stacks import series_last


def min_variance_weights(state: State, shocks: Shocks) -> Floats:
    """Ω1/1′Ω1 for the precision Ω = (I−Γ)′Λ(I−Γ) at the prior's mean, which needs no draws.

    Factors enter by Woodbury's identity. Inactive members are nobody's parents, so leaving out their
    equations leaves the others' precision. That is of the errors (I−W)y, where W has the followers' weights.
    """
    graph, factors, active = state.layout.graph, shocks.factors, state.layout.active
    held = active if np.count_nonzero(active) else ~active
    precision = held / (state.prior.variance * (shocks.level * shocks.inflation if factors else 1))
    mean, loadings = state.prior.mean, [series_last(factors.matrix)] if factors else []
    # I−Γ times a column of ones, and times the loadings B. Each is a row here.
    followers, leaders, *_ = state.relations.among(state.layout.members)
    ones = np.ones((1, len(held)))
    ones[0, followers] -= leaders.sum(axis=1)
    response = graph.residual_rows(mean, np.concatenate([ones, *loadings]) * held)
    errors = response[0]
    if factors:
        # With the factors' covariance H and P = B′ΩB, (H⁻¹ + P)⁻¹ = (I + HP)⁻¹H, which always exists.
        system = factors.covariance @ ((response[1:] * precision) @ response.T)
        errors = errors - np.linalg.solve(np.eye(len(system)) + system[:, 1:], system[:, 0]) @ response[1:]
    weights = graph.transposed_residuals(mean, errors * precision)
    weights -= weights[followers] @ leaders
    return weights / weights.sum()
