"""The minimum-variance portfolio of a state's next day."""

import numpy as np

from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats


def min_variance_weights(state: State, spec: Spec) -> Floats:
    """Ω1/1′Ω1 for the precision Ω = (I−Γ)′Λ(I−Γ) at the prior's mean, which needs no draws.

    Factors enter by Woodbury's identity. Inactive members are nobody's parents, so leaving out their
    equations leaves the others' precision.
    """
    graph, shocks = state.layout.graph, spec.shocks(state)
    coefficients = graph.coefficients(state.prior.mean)
    held = state.layout.active if state.layout.active.any() else ~state.layout.active
    variance = state.prior.variance * (shocks.level * shocks.inflation if shocks.factors else 1)
    scaled = held * graph.residuals(coefficients, held.astype(float)) / variance
    if factors := shocks.factors:
        loadings = factors.matrix * held[:, None]
        response = graph.residual_columns(coefficients, loadings)
        weighted = response * (held / variance)[:, None]
        information = np.linalg.inv(factors.covariance) + weighted.T @ response
        scaled -= weighted @ np.linalg.solve(information, scaled @ response)
    weights = graph.residuals_transposed(coefficients, scaled)
    return weights / weights.sum()
