"""The scales on which series are linear. Each is a power, and the log is the power zero."""

import numpy as np

from sgdlm.model.arrays import Flags, Floats

POWERS = {"log": 0.0, "sqrt": 0.5, "none": 1.0}
_LARGEST_LOG = 80.0  # A wild draw stays wild, but finite in float32.


def admits(values: Floats, power: Floats | float) -> Flags:
    return np.isnan(values) | (values > 0) | (power == 1) | ((values == 0) & (power == 0.5))


def transformed(values: Floats, power: Floats | float) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(power == 0, np.log(values), np.abs(values) ** power * np.sign(values))


def restored(values: np.ndarray, power: Floats | float) -> np.ndarray:
    """The inverse. A root below zero stands for a zero."""
    if np.ndim(power):
        return np.select(
            [power == each for each in POWERS.values()], [restored(values, p) for p in POWERS.values()]
        )
    if power == 0:
        return np.exp(np.minimum(values, _LARGEST_LOG))
    return values if power == 1 else np.maximum(values, 0) ** 2


def log_slope(values: Floats, power: Floats | float) -> Floats:
    """Of the transform, at values that it admits. A root's is infinite at zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        root = -np.log(4 * values) / 2
        return np.where(power == 0, -np.log(values), np.where(power == 1, 0 * values, root))
