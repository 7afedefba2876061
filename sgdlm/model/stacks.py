"""Linear algebra on stacks of small matrices, one for each series.

NumPy and LAPACK take such matrices one at a time, and spend longer starting on each than working. Here the
innermost loop runs over the series, which the processor does eight at once. A stack has the shape (m, a, b),
but lies in memory as (a, b, m). NumPy's elementwise operations keep that order, and are quicker on it too.
A stack in any other order is copied first, and gives the same bits.
"""

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Flags, Floats, Integers, plain

NOT_POSITIVE = (
    "a series' state variance is no longer positive definite. Look for parents or predictors that "
    "duplicate each other or never move, or use discounts nearer to 1."
)


def series_last(values: np.ndarray) -> Floats:
    """(..., m) from (m, ...), as the compiled loops read it."""
    return plain(values.transpose(1, 2, 0) if values.ndim == 3 else values.T)


def series_first(values: Floats) -> Floats:
    """Undo `series_last`. Only stacks keep its order, since NumPy's sums round by the order in memory."""
    return values.transpose(2, 0, 1) if values.ndim == 3 else values.T.copy()


def outer(vectors: Floats) -> Floats:
    """vv′ (m, p, p), from (m, p)."""
    turned = series_last(vectors)
    return series_first(turned[:, None] * turned)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """(m, a, b) times (..., m, b)."""
    if vectors.ndim > 2:
        return np.einsum("jab,...jb->...ja", np.ascontiguousarray(matrices), vectors)
    return series_first(_product(series_last(matrices), series_last(vectors[:, :, None]))[:, 0])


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


def solve_positive(matrices: Floats, vectors: Floats) -> Floats:
    """A⁻¹v (m, p), for positive definite A."""
    return series_first(_substitute(series_last(root(matrices)), series_last(vectors)))


def submatrices(matrix: Floats, chosen: Integers, diagonal: float = 0.0) -> Floats:
    """(m, L, L): each series' `chosen` (m, L) rows and columns of one matrix.

    Where it has chosen −1 they are zero, but for that `diagonal`.
    """
    return series_first(_submatrices(plain(matrix), chosen.T.astype(np.int64, "C"), diagonal))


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
    size, series = chosen.shape
    result = np.empty((size, size, series))
    for a in range(size):
        for b in range(size):
            unused = diagonal if a == b else 0.0
            for j in range(series):
                row, column = chosen[a, j], chosen[b, j]
                result[a, b, j] = matrix[np.uintp(row), np.uintp(column)] if min(row, column) >= 0 else unused
    return result
