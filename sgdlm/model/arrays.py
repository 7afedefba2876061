"""Array aliases, and helpers for them. Shapes are given where they are used: m series, p states each."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def where_rows(chosen: Flags, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`np.where` along the first axis."""
    return np.where(chosen.reshape(-1, *[1] * (values.ndim - 1)), values, others)


def columns_of(values: np.ndarray, columns: Integers) -> np.ndarray:
    """Take ascending `columns` along the last axis. Those beyond its end are zero."""
    if values.shape[-1] > columns[-1]:
        return values.take(columns, axis=-1)
    taken = np.zeros((*values.shape[:-1], len(columns)), values.dtype)
    within = columns[columns < values.shape[-1]]
    taken[..., : len(within)] = values[..., within]
    return taken


def plain(values: np.ndarray, dtype: type = float) -> np.ndarray:
    """Return them writable, of that type and in C's order. Numba compiles a loop anew for any other kind."""
    values = np.ascontiguousarray(values, dtype)
    return values if values.flags.writeable else values.copy()


def zero_for_nan(values: Floats) -> Floats:
    """Replace NaN by zero, many times as quickly as `np.nan_to_num`."""
    return np.where(np.isnan(values), 0, values)
