"""Arrays and matrices with particles last. A bad particle gives NaN, and leaves the others alone."""

import math
from typing import Any

import numpy as np


def particles_first(value: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(np.broadcast_to(value, (*value.shape[:-1], count)), -1, 0)


def subset(value: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return the values of the particles that `keep` marks. A value that all share stays shared."""
    return value if value.shape[-1] == 1 else value[..., keep]


def every_cell(test: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce(test.reshape(-1, test.shape[-1]))


def only(valid: np.ndarray, value: np.ndarray, otherwise: float = math.nan) -> np.ndarray:
    """Replace what is not valid. `value` must have the result's shape, since it may be returned as it is."""
    return value if valid.all() else np.where(valid, value, otherwise)


def select(axes: tuple[int, ...], source: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """Pick each particle's own cells along `axes`. An index that is out of range gives NaN."""
    *shape, count = source.shape
    valid: Any = True
    rows: list[Any] = [slice(None)] * len(shape)
    for axis, index in zip(axes, indices, strict=True):
        rows[axis] = row = index.astype(np.intp) - 1
        valid = (row >= 0) & (row < shape[axis]) & (row + 1 == index) & valid
    if valid.size == 1:
        cells = source[tuple(rows[a].item() * valid.item() if a in axes else r for a, r in enumerate(rows))]
        return only(valid, cells)
    # One flat look-up is several times faster than NumPy's fancy indexing.
    places: Any = np.arange(count)
    for axis in (*axes, *(axis for axis in reversed(range(len(shape))) if axis not in axes)):
        stride = math.prod(source.shape[axis + 1 :])
        if axis in axes:
            places = places + rows[axis] * stride
        else:
            places = np.add.outer(np.arange(shape[axis]) * stride, places)
    return only(valid, source.take(places, mode="clip"))


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("ij...,j...->i...", matrix, vector)


def inverse(matrix: np.ndarray) -> np.ndarray:
    valid, stack = every_cell(np.isfinite(matrix)), np.moveaxis(matrix, -1, 0)
    try:
        inverses = np.linalg.inv(stack)
    except np.linalg.LinAlgError:  # One singular matrix makes NumPy refuse them all.
        valid &= np.isfinite(np.linalg.slogdet(stack).logabsdet)
        inverses = np.linalg.inv(np.where(valid[:, None, None], stack, np.eye(len(matrix))))
    return only(valid, np.moveaxis(inverses, 0, -1))


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor, all NaN unless the matrix is symmetric and positive definite."""
    root = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        column = matrix[j:, j] - times(root[j:, :j], root[j, :j])
        root[j:, j] = column / np.sqrt(column[0])
    symmetric = abs(matrix - matrix.swapaxes(0, 1)).max(axis=(0, 1)) <= 1e-6 * abs(matrix).max(axis=(0, 1))
    return only(symmetric & every_cell(np.isfinite(matrix) & np.isfinite(root)), root)


def log_determinant(root: np.ndarray) -> np.ndarray:
    """Return the log determinant of the matrix that has this Cholesky root."""
    return 2 * np.log(root.diagonal()).sum(axis=-1)


def solve_transposed(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve root' x = right, where `right` has a value for each particle."""
    x = np.empty(right.shape)
    for i in reversed(range(len(root))):
        x[i] = (right[i] - np.einsum("j...,j...->...", root[i + 1 :, i], x[i + 1 :])) / root[i, i]
    return x
