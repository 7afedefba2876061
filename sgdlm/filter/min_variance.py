"""The minimum-variance portfolio of a state's next day."""

import numpy as np
from scipy.linalg.lapack import dgesv

from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats
from sgdlm.model.shocks import Shocks


def min_variance_weights(state: State, shocks: Shocks) -> Floats:
    """Ω1/1′Ω1 for the precision Ω = (I−Γ)′Λ(I−Γ) at the prior's mean, which needs no draws.

    Factors enter by Woodbury's identity. Inactive members are nobody's parents, so leaving out their
    equations leaves the others' precision.
    """
    graph = state.layout.graph
    coefficients = graph.coefficients(state.prior.mean)
    held = state.layout.active if np.count_nonzero(state.layout.active) else ~state.layout.active
    ones = held.astype(float)
    precision = ones / (state.prior.variance * (shocks.level * shocks.inflation if shocks.factors else 1))
    scaled = graph.residuals(coefficients, ones) * precision
    if factors := shocks.factors:
        response = graph.residual_columns(coefficients, factors.matrix * ones[:, None])
        # With the factors' covariance H, (H⁻¹ + R′ΛR)⁻¹ = (I + HR′ΛR)⁻¹H, which is never singular.
        weighted = response * precision[:, None]
        covariance = factors.covariance
        system = np.identity(len(covariance)) + covariance @ (weighted.T @ response)
        scaled -= weighted @ dgesv(system, covariance @ (scaled @ response))[2]
    weights = graph.residuals_transposed(coefficients, scaled)
    return weights / weights.sum()
