"""The types of the arguments that the particle methods share."""

from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from sgdlm.arguments import MappingLike, Unchecked
from sgdlm.errors import InputError
from sgdlm.limits import MAX_PARTICLES
from sgdlm.model.arrays import Floats

Count = Annotated[int, Field(ge=1, le=10**8)]
Warmup = Annotated[int, Field(ge=0, le=10**8)]
Particles = Annotated[int, Field(ge=1, le=MAX_PARTICLES)]
Threads = Annotated[int, Field(ge=1, le=4096)]
Share = Annotated[float, Field(ge=0, le=1)]
Resampling = Literal["cutpoint", "multinomial", "systematic", "stratified", "residual"]
Numbers = Unchecked[ArrayLike]  # `as_floats` checks them.
NamedNumbers = MappingLike[Mapping[str, Numbers]]


def as_floats(name: str, values: ArrayLike) -> Floats:
    """Convert the argument `name`, with NaN where it is masked. NumPy alone would use the hidden values."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None


def observations(y: ArrayLike) -> Floats:
    """Return a checked copy of `y` (time, ...)."""
    values = np.array(as_floats("y", y), order="C")
    if values.ndim == 0 or values.size == 0:
        raise InputError("y holds no steps. Give an array with time as its first axis.")
    if np.isinf(values).any():
        raise InputError(f"y, step {np.argwhere(np.isinf(values))[0, 0]}: infinite. Write NaN if missing.")
    return values
