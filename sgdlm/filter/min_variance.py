"""The minimum-variance portfolio of a state's next day."""

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats, Integers, plain
from sgdlm.model.shocks import Shocks


def min_variance_weights(state: State, shocks: Shocks) -> Floats:
    """Ω1/1′Ω1 for the precision Ω = (I−Γ)′Λ(I−Γ) at the prior's mean, which needs no draws.

    Factors enter by Woodbury's identity. Inactive members are nobody's parents, so leaving out their
    equations leaves the others' precision.
    """
    graph, factors, active = state.layout.graph, shocks.factors, state.layout.active
    held = active if np.count_nonzero(active) else ~active
    precision = held / (state.prior.variance * (shocks.level * shocks.inflation if factors else 1))
    gamma = (
        np.ascontiguousarray(graph.parents),
        plain(graph.coefficients(state.prior.mean)),
        plain(graph.aggregates),
    )
    # A column of ones, then the loadings B. The last row is for empty slots.
    nodes = np.zeros((graph.nodes + 1, 1 + (len(factors.variance) if factors else 0)))
    nodes[: graph.series, 0] = held
    if factors:
        nodes[: graph.series, 1:] = factors.matrix
        nodes[(~held).nonzero()] = 0
    response = nodes[: graph.series].copy()
    _subtract_parents(*gamma, nodes, response)
    errors = response[:, 0]
    if factors:
        # With the factors' covariance H and P = B′ΩB, (H⁻¹ + P)⁻¹ = (I + HP)⁻¹H, which always exists.
        system = factors.covariance @ ((response.T * precision) @ response)[1:]
        errors = errors - response[:, 1:] @ np.linalg.solve(np.eye(len(system)) + system[:, 1:], system[:, 0])
    weights = errors * precision
    _subtract_children(*gamma, np.zeros(graph.nodes + 1), weights)
    return weights / weights.sum()


@compiled
def _subtract_parents(
    parents: Integers, coefficients: Floats, aggregates: Floats, nodes: Floats, values: Floats
) -> None:
    """Multiply `values` (m, k) by I−Γ in place. `nodes` (nodes + 1, k) starts as those values, then zeros."""
    series, columns = values.shape
    for j in range(series):
        for aggregate in range(len(aggregates)):
            for k in range(columns):
                nodes[series + aggregate, k] += aggregates[aggregate, j] * values[j, k]
    for j in range(series):
        for k in range(columns):
            rest = values[j, k]
            for slot in range(parents.shape[1]):
                rest -= coefficients[j, slot] * nodes[parents[j, slot], k]
            values[j, k] = rest


@compiled
def _subtract_children(
    parents: Integers, coefficients: Floats, aggregates: Floats, pull: Floats, values: Floats
) -> None:
    """Multiply `values` (m,) by (I−Γ)′ in place. `pull` (nodes + 1,) starts as zeros."""
    series = len(values)
    for j in range(series):
        for slot in range(parents.shape[1]):
            pull[parents[j, slot]] += coefficients[j, slot] * values[j]
    for j in range(series):
        values[j] -= pull[j]
        for aggregate in range(len(aggregates)):
            values[j] -= pull[series + aggregate] * aggregates[aggregate, j]
