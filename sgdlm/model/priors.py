"""The first prior, before any day is filtered."""

import numpy as np

from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.dlm import NormalGamma

_DOF = 5.0
_COEFFICIENT_SCALE = 0.01


def _diagonal_prior(scales: Floats, variance: Floats) -> NormalGamma:
    scale = scales[:, :, None] * np.eye(scales.shape[1])
    return NormalGamma(np.zeros_like(scales), scale, np.full(len(scales), _DOF), variance)


def paper_prior(used: Flags) -> NormalGamma:
    """Section 5.2 of the paper. `used` (m, p) marks the states that each series has; the level is first."""
    scales = np.where(used, _COEFFICIENT_SCALE, 0.0)
    scales[:, 0] = 1e-4
    return _diagonal_prior(scales, np.full(len(used), 1e-3))


def scaled_prior(variance: Floats, regressor_squares: Floats) -> NormalGamma:
    """Each regressor may explain 1% of its series' variance (m,), so that units do not matter.

    `regressor_squares` (m, p) are mean squares, and zero for the states that a series does not have.
    """
    used = regressor_squares > 0
    scales = _COEFFICIENT_SCALE * variance[:, None] / np.where(used, regressor_squares, np.inf)
    return _diagonal_prior(scales, variance)
