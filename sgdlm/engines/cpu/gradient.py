"""log|det(I−Γ)| and its gradient, in float64, for about three factorisations' work.

The gradient holds the entries of (I−Γ)⁻¹ that the closed form needs. Running the plan backwards gives just
those, where a dense inverse would cost the cube of the number of series.
"""

import numpy as np
from scipy.linalg import lapack

from sgdlm.engines.cpu.compiling import kernel
from sgdlm.engines.cpu.lanes import Array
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
    lower, upper = np.empty(len(schedule.lower_column)), np.empty(len(schedule.upper_column))
    pivots, tail = np.empty(schedule.head), np.empty((plan.tail, plan.tail))
    _forward(schedule, entries, np.zeros(schedule.size), lower, upper, pivots, tail)
    # The transpose is in LAPACK's order already, and the gradient is the transposed inverse.
    factors, exchanges, singular = lapack.dgetrf(tail.T, overwrite_a=True)
    if singular or not (np.abs(pivots) > _SMALL_PIVOT).all():
        try:
            return dense_determinant(graph, coefficients)
        except np.linalg.LinAlgError:
            raise NumericalError("I−Γ is singular: some series explain each other exactly.") from None
    diagonal = np.concatenate([pivots, factors.diagonal()])
    flips = np.count_nonzero(diagonal < 0) + np.count_nonzero(exchanges != np.arange(plan.tail))

    def differentiate() -> Floats:
        inverse, _ = lapack.dgetri(factors, exchanges, lwork=64 * plan.tail)
        gradient, adjoint = np.zeros_like(entries), np.zeros_like(upper)
        _backward(schedule, np.zeros(schedule.size), lower, upper, adjoint, pivots, inverse, gradient)
        return gradient[: graph.series * (graph.slots + 1)].reshape(graph.series, -1)[:, :-1]

    return Determinant(float(np.log(np.abs(diagonal)).sum()), -1.0 if flips % 2 else 1.0, differentiate)


@kernel
def _forward(
    plan: Schedule, entries: Array, row: Array, lower: Array, upper: Array, pivots: Array, tail: Array
) -> None:
    """Eliminate the head, keeping L and U, and leave what remains in `tail`."""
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


@kernel
def _backward(
    plan: Schedule,
    row: Array,
    lower: Array,
    upper: Array,
    adjoint: Array,
    pivots: Array,
    inverse: Array,
    gradient: Array,
) -> None:
    """`_forward` in reverse. `row` and `adjoint` are derivatives of log|det| by the work row and by U."""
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
