"""log|det(I−Γ)| and its gradient, in float64, for about three factorisations' work.

The gradient holds the entries of (I−Γ)⁻¹ that the closed form needs. Running the plan backwards gives just
those, where a dense inverse would cost the cube of the number of series.
"""

import numpy as np
from scipy.linalg import lapack

from sgdlm.compiling import compiled, compiled_without_gil
from sgdlm.engines.dense import dense_determinant
from sgdlm.engines.plan import Plan, Schedule
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.model.closed_form import Determinant

_SMALL_PIVOT = 1e-6


def determinant(plan: Plan, coefficients: Floats) -> Determinant:
    plan = plan.cycles  # An edge outside every cycle has no gradient.
    schedule, graph = plan.schedule, plan.graph
    entries = plan.entries(coefficients)
    lower, upper, pivots, tail = _forward(schedule, entries)
    # The transpose is in LAPACK's order already, and the gradient is the transposed inverse.
    factors, exchanges, singular = lapack.dgetrf(tail.T, overwrite_a=True)
    log, sign, stable = _product(pivots, factors.diagonal().copy(), exchanges)
    if singular or not stable:
        try:
            return dense_determinant(graph, coefficients)
        except np.linalg.LinAlgError:
            raise NumericalError("I−Γ is singular: some series explain each other exactly.") from None

    def differentiate() -> Floats:
        inverse, _ = lapack.dgetri(factors, exchanges, lwork=64 * plan.tail)
        gradient = _backward(schedule, lower, upper, pivots, inverse, len(entries))
        return gradient[: graph.series * (graph.slots + 1)].reshape(graph.series, -1)[:, :-1]

    return Determinant(log, sign, differentiate)


@compiled
def _product(head: Floats, tail: Floats, exchanges: np.ndarray) -> tuple[float, float, bool]:
    """Return the log and the sign of the product of all pivots, and whether none of the head's is small."""
    log, flips, stable = 0.0, 0, True
    for pivot in head:
        log, flips, stable = (
            log + np.log(abs(pivot)),
            flips + (pivot < 0),
            stable and abs(pivot) > _SMALL_PIVOT,
        )
    for i, pivot in enumerate(tail):
        log, flips = log + np.log(abs(pivot)), flips + (pivot < 0) + (exchanges[i] != i)
    return log, -1.0 if flips % 2 else 1.0, stable


@compiled_without_gil
def _forward(plan: Schedule, entries: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Eliminate the head. Return its L, U and pivots, and the tail that remains."""
    lower, upper = np.empty(len(plan.lower_column)), np.empty(len(plan.upper_column))
    pivots, tail = np.empty(plan.head), np.empty((plan.size - plan.head, plan.size - plan.head))
    row = np.zeros(plan.size)
    for i in range(plan.size):
        row[i] = 1.0
        for e in range(plan.entry_start[i], plan.entry_start[i + 1]):
            row[plan.entry_column[e]] = -entries[plan.entry_index[e]]
        for step in range(plan.lower_start[i], plan.lower_start[i + 1]):
            k = plan.lower_column[step]
            factor = lower[step] = row[k]
            row[k] = 0.0
            for e in range(plan.upper_start[k], plan.upper_start[k + 1]):
                row[plan.upper_column[e]] -= factor * upper[e]
        if i < plan.head:
            pivots[i], row[i] = row[i], 0.0
            for e in range(plan.upper_start[i], plan.upper_start[i + 1]):
                upper[e], row[plan.upper_column[e]] = row[plan.upper_column[e]] / pivots[i], 0.0
        else:
            for j in range(plan.head, plan.size):
                tail[i - plan.head, j - plan.head], row[j] = row[j], 0.0
    return lower, upper, pivots, tail


@compiled_without_gil
def _backward(
    plan: Schedule, lower: Floats, upper: Floats, pivots: Floats, inverse: Floats, entries: int
) -> Floats:
    """`_forward` in reverse. `row` and `adjoint` are derivatives of log|det| by the work row and by U."""
    row, adjoint, gradient = np.zeros(plan.size), np.zeros(len(upper)), np.zeros(entries)
    for i in range(plan.size - 1, -1, -1):
        if i < plan.head:
            through_upper = 0.0
            for e in range(plan.upper_start[i], plan.upper_start[i + 1]):
                row[plan.upper_column[e]] = adjoint[e] / pivots[i]
                through_upper += adjoint[e] * upper[e]
            row[i] = (1 - through_upper) / pivots[i]
        else:
            for j in range(plan.head, plan.size):
                row[j] = inverse[i - plan.head, j - plan.head]
        for step in range(np.int64(plan.lower_start[i + 1]) - 1, np.int64(plan.lower_start[i]) - 1, -1):
            k, factor, derivative = plan.lower_column[step], lower[step], 0.0
            for e in range(plan.upper_start[k], plan.upper_start[k + 1]):
                derivative -= row[plan.upper_column[e]] * upper[e]
                adjoint[e] -= factor * row[plan.upper_column[e]]
            row[k] = derivative
        for e in range(plan.entry_start[i], plan.entry_start[i + 1]):
            gradient[plan.entry_index[e]] = row[plan.entry_column[e]]
    return gradient
