"""Linear algebra on stacks of small matrices, one for each series.

NumPy and LAPACK take such matrices one at a time, and spend longer starting on each than working. Here the
innermost loop runs over the series, which the processor does eight at once. A stack has the shape (m, a, b),
but lies in memory as (a, b, m). NumPy's elementwise operations keep that order, and are quicker on it too.
A stack in any other order is copied first, and gives the same bits.
"""

import numpy as np

from sgdlm.compiling import compiled, compiled_without_gil
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Flags, Floats, Integers, plain

NOT_POSITIVE = (
    "a series' state variance is no longer positive definite. Look for parents or predictors that "
    "duplicate each other or never move, or use discounts nearer to 1."
)


def series_last(values: np.ndarray) -> Floats:
    """(..., m) from (m, ...), as the compiled loops read it."""
    if values.ndim == 2 and values.flags.c_contiguous:
        return _transposed(plain(values), np.empty(values.shape[::-1]))
    return plain(values.transpose(1, 2, 0) if values.ndim == 3 else values.T)


def series_first(values: Floats) -> Floats:
    """Undo `series_last`. Only stacks keep its order, since NumPy's sums round by the order in memory."""
    return values.transpose(2, 0, 1) if values.ndim == 3 else series_last(values)


def outer(vectors: Floats) -> Floats:
    """vv′ (m, p, p), from (m, p)."""
    turned = series_last(vectors)
    return series_first(turned[:, None] * turned)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """(m, a, b) times (..., m, b)."""
    if vectors.ndim > 2:
        return np.einsum("jab,...jb->...ja", np.ascontiguousarray(matrices), vectors)
    return series_first(_product(series_last(matrices), series_last(vectors)[:, None])[:, 0])


def product(left: Floats, right: Floats) -> Floats:
    """(m, a, b) times (m, b, c)."""
    return series_first(_product(series_last(left), series_last(right)))


def gram(factors: Floats) -> Floats:
    """AA′, exactly symmetric."""
    turned = series_last(factors)
    return series_first(_symmetric_product(turned, turned))


def sandwich(bread: Floats, filling: Floats) -> Floats:
    """BFB′ for a symmetric F, exactly symmetric."""
    turned = series_last(bread)
    return series_first(_symmetric_product(_product(turned, series_last(filling)), turned))


def root(scale: Floats) -> Floats:
    """Return lower Cholesky factors (m, p, p). A row of zeros, as of a fixed state, keeps its zeros."""
    factors, positive = _cholesky(series_last(scale))
    if not positive:
        raise NumericalError(NOT_POSITIVE)
    return series_first(factors)


def root_into(target: np.ndarray, scale: Floats) -> None:
    """Write `root(scale)` to an array in C's order, of any precision. Other threads may run meanwhile."""
    if not _cholesky_into(target.reshape(len(scale), -1, copy=False), series_last(scale)):
        raise NumericalError(NOT_POSITIVE)


def solve_positive(matrices: Floats, vectors: Floats) -> Floats:
    """A⁻¹v (m, p), for positive definite A."""
    return series_first(_substitute(series_last(root(matrices)), series_last(vectors)))


def submatrices(matrix: Floats, chosen: Integers, diagonal: float = 0.0) -> Floats:
    """(m, L, L): each series' `chosen` (m, L) rows and columns of one matrix.

    Where it has chosen −1 they are zero, but for that `diagonal`.
    """
    return series_first(_submatrices(plain(matrix), plain(chosen, np.int64), diagonal))


@compiled
def _transposed(values: Floats, result: np.ndarray) -> np.ndarray:
    """Fill `result`. NumPy's copy is slower, and would hand the GIL to another thread."""
    assert result.shape == values.shape[::-1]
    for a in range(len(result)):
        for b in range(len(values)):
            result[a, b] = values[b, a]
    return result


@compiled
def _used(matrices: Floats) -> Flags:
    """(a, b) whether any series has that entry. Most of a product of triangles can be skipped."""
    used = np.zeros(matrices.shape[:2], np.bool_)
    for a in range(matrices.shape[0]):
        for b in range(matrices.shape[1]):
            found = matrices.size > 0 and matrices[a, b, 0] != 0
            for j in range(0 if found else matrices.shape[2]):
                found |= matrices[a, b, j] != 0
            used[a, b] = found
    return used


@compiled
def _product(left: Floats, right: Floats) -> Floats:
    rows, inner, series = left.shape
    assert (len(right), right.shape[2]) == (inner, series)
    result, in_left, in_right = np.zeros((rows, right.shape[1], series)), _used(left), _used(right)
    for a in range(rows):
        for b in range(right.shape[1]):
            for k in range(inner):
                if in_left[a, k] and in_right[k, b]:
                    for j in range(series):
                        result[a, b, j] += left[a, k, j] * right[k, b, j]
    return result


@compiled
def _symmetric_product(left: Floats, right: Floats) -> Floats:
    """Of `left` and the transpose of `right`, from its lower triangle."""
    rows, inner, series = left.shape
    assert right.shape == left.shape
    result, in_right = np.zeros((rows, rows, series)), _used(right)
    for a in range(rows):
        for b in range(a + 1):
            for k in range(inner):
                if in_right[b, k]:
                    for j in range(series):
                        result[a, b, j] += left[a, k, j] * right[b, k, j]
            for j in range(series if b < a else 0):
                result[b, a, j] = result[a, b, j]
    return result


@compiled
def _cholesky(matrices: Floats) -> tuple[Floats, bool]:
    size, _, series = matrices.shape
    factors, rest, failures = np.zeros(matrices.shape), np.empty(series), 0
    for a in range(size):
        for b in range(a + 1):
            for j in range(series):
                rest[j] = matrices[a, b, j]
            for k in range(b):
                for j in range(series):
                    rest[j] -= factors[a, k, j] * factors[b, k, j]
            if b < a:
                for j in range(series):
                    factors[a, b, j] = rest[j] / (factors[b, b, j] if factors[b, b, j] != 0 else 1.0)
        for j in range(series):
            fixed = (matrices[a, a, j] == 0) & (rest[j] == 0)
            failures += not (fixed | (rest[j] > 0))
            factors[a, a, j] = np.sqrt(rest[j])
    return factors, failures == 0


@compiled_without_gil
def _cholesky_into(target: np.ndarray, matrices: Floats) -> bool:
    factors, positive = _cholesky(matrices)
    _transposed(factors.reshape(target.shape[::-1]), target)
    return positive


@compiled
def _substitute(factors: Floats, vectors: Floats) -> Floats:
    """Solve LL′x = v, forwards and then backwards."""
    size, series = vectors.shape
    assert factors.shape == (size, size, series)
    solution = vectors.copy()
    for a in range(size):
        for k in range(a):
            for j in range(series):
                solution[a, j] -= factors[a, k, j] * solution[k, j]
        for j in range(series):
            solution[a, j] /= factors[a, a, j]
    for a in range(size - 1, -1, -1):
        for k in range(a + 1, size):
            for j in range(series):
                solution[a, j] -= factors[k, a, j] * solution[k, j]
        for j in range(series):
            solution[a, j] /= factors[a, a, j]
    return solution


@compiled
def _submatrices(matrix: Floats, chosen: Integers, diagonal: float) -> Floats:
    series, size = chosen.shape
    result, shared = np.empty((size, size, series)), np.zeros(size, np.bool_)
    for a in range(size if series else 0):
        others = 0
        for j in range(series):
            others += chosen[j, a] != chosen[0, a]
        shared[a] = not others and chosen[0, a] >= 0
    for a in range(size):
        for b in range(size):
            if shared[a] and shared[b]:  # All series have the same entry, which is quicker to fill in.
                entry = matrix[chosen[0, a], chosen[0, b]]
                for j in range(series):
                    result[a, b, j] = entry
                continue
            unused = diagonal if a == b else 0.0
            for j in range(series):
                row, column = chosen[j, a], chosen[j, b]
                result[a, b, j] = matrix[np.uintp(row), np.uintp(column)] if min(row, column) >= 0 else unused
    return result
