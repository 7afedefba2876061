"""Beliefs before any data, and keeping them within bounds when data say nothing for years.

`squares` (m, p) are the regressors' mean squares, and zero for states that a series does not have.
`variance` (m,) is that of each series' returns.
"""

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Floats, plain
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.stacks import series_first, series_last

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
    mean, scale, dof, noise = belief
    scale, noise = _bounded(series_last(scale), plain(noise), plain(variance), plain(squares))
    return NormalGamma(mean, series_first(scale), dof, noise)


@compiled
def _bounded(scale: Floats, noise: Floats, variance: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """The series are the last axis of `scale`. Both results are the arguments themselves if all is well."""
    series, states = squares.shape
    assert scale.shape == (states, states, series)
    untouched = True
    for j in range(series):
        worst, excess, shortfall = 0, 1.0, _LEAST_NOISE * variance[j] / noise[j]
        for a in range(states if variance[j] > 0 else 0):
            if scale[a, a, j] * squares[j, a] > excess * _LARGEST_EFFECT * variance[j]:
                worst, excess = a, scale[a, a, j] * squares[j, a] / (_LARGEST_EFFECT * variance[j])
        if excess > 1 or shortfall > 1:
            if untouched:
                scale, noise, untouched = scale.copy(), noise.copy(), False
            column, growth = scale[worst, :, j].copy(), max(shortfall, 1.0)
            share = (1 - 1 / excess) / column[worst] if excess > 1 else 0.0
            for a in range(states):
                for b in range(states):
                    scale[a, b, j] = (scale[a, b, j] - column[a] * column[b] * share) * growth
            noise[j] *= growth
    return scale, noise
