"""The careful path for the rare draw with a small pivot: float64, with row exchanges."""

import math

from sgdlm.engines.cpu.compiling import routine
from sgdlm.engines.cpu.lanes import Array
from sgdlm.engines.plan import Schedule

# The planned pivot causes least fill, so it stays unless another is this many times larger.
_EXCHANGE_RATIO = 100.0


@routine
def solve_with_pivoting(
    plan: Schedule, entries: Array, matrix: Array, solution: Array
) -> tuple[float, float]:
    """Give log|det| and its sign, and fill `solution`. `matrix` is scratch."""
    size = plan.size
    for i in range(size):
        for j in range(size):
            matrix[i, j] = i == j
        for e in range(plan.entry_start[i], plan.entry_start[i + 1]):
            matrix[i, plan.entry_column[e]] = -entries[plan.entry_index[e]]
    log_det, sign = 0.0, 1.0
    for k in range(size - 1):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        if abs(matrix[best, k]) > _EXCHANGE_RATIO * abs(matrix[k, k]):
            sign = -sign
            for j in range(k, size):
                matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        if matrix[k, k] == 0:  # Singular only by float32 rounding of the entries: use that rounding's size.
            matrix[k, k] = 2.0**-25
        log_det += math.log(abs(matrix[k, k]))
        sign = -sign if matrix[k, k] < 0 else sign
        source = matrix[k, k + 1 :]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                factor, target = matrix[i, k] / matrix[k, k], matrix[i, k + 1 :]
                for j in range(len(source)):
                    target[j] -= factor * source[j]
    solution[size - 1] = 1.0
    for i in range(size - 2, -1, -1):
        value = 0.0
        for j in range(i + 1, size):
            value -= matrix[i, j] * solution[j]
        solution[i] = value / matrix[i, i]
    return log_det, sign
