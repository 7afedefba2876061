"""The scales on which series are linear. Each is a power, and the log is the power zero."""

from typing import NamedTuple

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
    """Undo `transformed`. A root below zero stands for a zero."""
    if np.ndim(power):
        return np.select(
            [power == each for each in POWERS.values()], [restored(values, p) for p in POWERS.values()]
        )
    if power == 0:
        return np.exp(np.minimum(values, _LARGEST_LOG))
    return values if power == 1 else np.maximum(values, 0) ** 2


def log_slope(values: Floats, power: Floats | float) -> Floats:
    """Return the log of the transform's slope, at values that it admits. A root's is infinite at zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        root = -np.log(4 * values) / 2
        return np.where(power == 0, -np.log(values), np.where(power == 1, 0 * values, root))


class PathMap(NamedTuple):
    """Map errors to values. A series' transformed value at step h is mean[h] + Σᵢ root[h, i] · error[i]."""

    mean: Floats  # (horizon, m)
    root: Floats  # (horizon, horizon, m)
    power: Floats  # (m,)
    sums: Floats  # (k, m) weights

    def of(self, errors: np.ndarray) -> np.ndarray:
        """(horizon, m + k, draws) in the type of `errors` (horizon, m, draws): the series, then the sums.

        Terms are added one by one, since BLAS would round by the number of draws.
        """
        horizon, series, draws = errors.shape
        mean, root, sums = (each.astype(errors.dtype) for each in (self.mean, self.root, self.sums))
        paths = np.zeros((horizon, series + len(sums), draws), errors.dtype)
        for j, power in enumerate(self.power):
            moves = np.zeros((horizon, draws), errors.dtype)
            for step in range(horizon):
                moves[step:] += root[step:, step, j, None] * errors[step, j]
            paths[:, j] = restored(moves + mean[:, j, None], power)
            for k in np.flatnonzero(sums[:, j]):
                paths[:, series + k] += sums[k, j] * paths[:, j]
        return paths
