"""Intervals of a view's values, and their division into bins."""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Integers


class Brackets(NamedTuple):
    """Each holds low ≤ value < high. They are in the order of their rows and values, and do not overlap."""

    row: Integers
    low: np.ndarray
    high: np.ndarray

    def starts(self, rows: int) -> Integers:
        """Where each row's brackets begin, and where the last end."""
        return np.searchsorted(self.row, np.arange(rows + 1))

    def edges(self, bins: int, by_value: bool) -> np.ndarray:
        """(brackets, bins + 1), evenly spaced by value, or else by the number of floats between them.

        The first suits a smooth density. The second is sure to close in, also on ties and infinities.
        """
        low, high = self.low[:, None], self.high[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            edges = low + (high - low) * np.linspace(0, 1, bins + 1, dtype=low.dtype)
        odd = ~np.isfinite(edges[:, -1]) if by_value else np.ones(len(edges), bool)
        first, last = _ordinal(low[odd]), _ordinal(high[odd])
        step = np.maximum(last // bins - first // bins, 1)
        edges[odd] = _from_ordinal(np.minimum(first + step * np.arange(bins + 1), last), low.dtype)
        edges[:, -1:] = high
        return np.minimum(edges, high)


def hold_one_value(low: np.ndarray, high: np.ndarray) -> Flags:
    return _ordinal(low) + 1 >= _ordinal(high)


def _ordinal(values: np.ndarray) -> Integers:
    """Numbers the floats in their order."""
    size = np.abs(values).view(f"i{values.itemsize}").astype(np.int64)
    return np.where(values < 0, -size, size)


def _from_ordinal(ordinals: Integers, dtype: np.dtype) -> np.ndarray:
    size = np.abs(ordinals).astype(f"i{dtype.itemsize}").view(dtype)
    return np.where(ordinals < 0, -size, size)
