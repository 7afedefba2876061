"""Sums of floats that do not depend on their order."""

import numpy as np

from sgdlm.model.arrays import Floats

# Each part has 33 bits, which leaves a float64 room to add those of 2²⁰ runs without rounding.
# The largest units are for the squares of portfolios that are given in money.
UNITS = 2.0 ** np.arange(80, -119, -33)


def exact_parts(values: Floats) -> Floats:
    """Cut `values` into parts (parts, ...) that sum to them, to within 1e-35. Infinities become NaN."""
    parts = np.empty((len(UNITS), *values.shape))
    with np.errstate(invalid="ignore"):
        for part, unit in zip(parts, UNITS, strict=True):
            np.multiply(np.trunc(values / unit), unit, out=part)
            values = values - part
    return parts


def rounded_sum(parts: Floats) -> Floats:
    return np.add.reduce(parts[::-1])
