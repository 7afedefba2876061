"""Array aliases, and a choice by rows. Shapes are given where they are used: m series, p states each."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def where_rows(chosen: Flags, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`np.where` along the first axis."""
    return np.where(chosen.reshape(-1, *[1] * (values.ndim - 1)), values, others)
