"""Carry several arrays to or from the device in one copy, since each copy costs more than its bytes."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

_ALIGNMENT = 16  # bytes, for the widest load


def _places(sizes: Sequence[int]) -> tuple[list[slice], int]:
    """Where parts of so many bytes lie in one buffer, and its size. Even an empty part has an address."""
    places, end = [], 0
    for size in sizes:
        places.append(slice(end, end + (size or _ALIGNMENT)))
        end = -(-places[-1].stop // _ALIGNMENT) * _ALIGNMENT
    return places, end


def upload_together(cupy: Any, *arrays: np.ndarray) -> list[Any]:
    """Upload the arrays in one copy, each flattened in C's order."""
    places, size = _places([array.nbytes for array in arrays])
    packed = np.empty(size, np.uint8)
    for array, place in zip(arrays, places, strict=True):
        np.ndarray(array.shape, array.dtype, packed, place.start)[...] = array
    buffer = cupy.asarray(packed)
    return [buffer[place].view(array.dtype) for array, place in zip(arrays, places, strict=True)]


class Results:
    """Arrays of the given shapes and types, which start as zeros on the device and are fetched together."""

    def __init__(self, cupy: Any, *forms: tuple[tuple[int, ...], DTypeLike]) -> None:
        places, size = _places([prod(shape) * np.dtype(dtype).itemsize for shape, dtype in forms])
        self._buffer, self._parts = cupy.zeros(size, np.uint8), list(zip(places, forms, strict=True))
        self.on_device = [self._buffer[place].view(dtype) for place, (_, dtype) in self._parts]

    def fetch(self) -> list[np.ndarray]:
        packed = self._buffer.get()
        return [np.ndarray(shape, dtype, packed, place.start) for place, (shape, dtype) in self._parts]
