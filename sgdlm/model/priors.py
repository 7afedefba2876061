"""Beliefs before any data, and keeping them within bounds when data say nothing for years.

`squares` (m, p) are the regressors' mean squares, and zero for states that a series does not have.
`variance` (m,) is that of each series' returns.
"""

import numpy as np

from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma, outer

_DOF = 5.0
_COEFFICIENT_SCALE = 0.01
_LEVEL_SCALE = 0.001  # A daily mean is rarely more than a few percent of a standard deviation.
_OPENING_NOISES = 2.0
# In units of the series' own variance: what one coefficient's error may contribute, and the least noise.
_LARGEST_EFFECT = 400.0
_LEAST_NOISE = 1e-8


def _diagonal_prior(scales: Floats, variance: Floats) -> NormalGamma:
    scale = scales[:, :, None] * np.eye(scales.shape[1])
    return NormalGamma(np.zeros_like(scales), scale, np.full(len(scales), _DOF), variance)


def _unit_scales(variance: Floats, squares: Floats) -> Floats:
    """The squared coefficient at which a regressor would explain all of its series' variance."""
    return variance[:, None] / np.where(squares > 0, squares, np.inf)


def paper_prior(variance: Floats, squares: Floats) -> NormalGamma:
    """Section 5.2 of the paper, whatever the data's scale. The level is the first state."""
    scales = np.where(squares > 0, _COEFFICIENT_SCALE, 0.0)
    scales[:, 0] = 1e-4
    return _diagonal_prior(scales, np.full_like(variance, 1e-3))


def scaled_prior(variance: Floats, squares: Floats) -> NormalGamma:
    """Each regressor may explain 1% of its series' variance, and the level 0.1%, so units do not matter."""
    shares = np.full(squares.shape[1], _COEFFICIENT_SCALE)
    shares[0] = _LEVEL_SCALE
    return _diagonal_prior(shares * _unit_scales(variance, squares), variance)


def opened(belief: NormalGamma, variance: Floats, squares: Floats) -> NormalGamma:
    """Give a scaled prior to states that have a regressor now, and had none before.

    It is scaled to the noise that is left to explain, which may be a small part of the variance.
    """
    new = (squares > 0) & (belief.diagonal == 0)
    if not new.any():
        return belief
    unexplained = np.minimum(variance, _OPENING_NOISES * belief.variance)
    return belief._replace(scale=belief.scale + scaled_prior(unexplained, squares * new).scale)


def bounded(belief: NormalGamma, variance: Floats, squares: Floats) -> NormalGamma:
    """Discounting grows a variance without end if its regressor is still, and an exact fit has no noise.

    Each series' worst state is pulled back as by an observation that confirms its mean, which leaves
    well-determined combinations of states as they are.
    """
    shortfall = np.maximum(_LEAST_NOISE * variance / belief.variance, 1)
    ceiling = _LARGEST_EFFECT * _unit_scales(variance, squares)
    excess = belief.diagonal / np.where(ceiling > 0, ceiling, np.inf)
    if excess.max() <= 1 and shortfall.max() == 1:
        return belief
    series, worst = np.arange(len(excess)), excess.argmax(axis=1)
    column = belief.scale[series, worst]
    share = (1 - 1 / np.maximum(excess[series, worst], 1)) / column[series, worst]
    scale = (belief.scale - outer(column) * share[:, None, None]) * shortfall[:, None, None]
    return belief._replace(scale=scale, variance=belief.variance * shortfall)
