"""From paths of errors to paths of values."""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats
from sgdlm.model.levels.transforms import restored


class PathMap(NamedTuple):
    """A series' transformed value at step h is mean[h] + Σᵢ root[h, i] · error[i]."""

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
