"""Checks on the arguments that the particle methods share."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from sgdlm.engines.streams import WORD
from sgdlm.engines.threads import usable_cores
from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats

_MAX_THREADS = 4096


def whole_number(name: str, value: object, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name}: {value!r} cannot be used. Give a whole number, {lowest} to {highest:,}.")
    return int(value)


def thread_count(threads: int | None) -> int:
    return usable_cores() if threads is None else whole_number("threads", threads, 1, _MAX_THREADS)


def checked_seed(seed: int) -> int:
    return whole_number("seed", seed, 0, WORD)


def as_floats(values: ArrayLike) -> Floats:
    """NaN where a masked array is masked. NumPy's own conversion would bare what lies beneath."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, dtype=float)
