"""Skew, for a series that jumps one way and drifts the other, as a volatility index does.

    y = x + κ(√(x² + s²) − c)

The *lean* κ stretches one tail of the symmetric x by 1 + κ, and shrinks the other by 1 − κ. The bend s and
the centre c are fixed multiples of the series' deviation, and c leaves the mean about as it was.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from sgdlm.model.arrays import Floats, zero_for_nan
from sgdlm.model.constants import Constants

BEND, CENTRE = 0.5, 0.97
_MEMORY, _CLIP = 0.97, 4.0


class Skew(NamedTuple):
    lean: Floats | float
    sd: Floats | float

    def of(self, symmetric: Floats) -> Floats:
        return symmetric + self.lean * (np.hypot(symmetric, BEND * self.sd) - CENTRE * self.sd)

    def inverse(self, skewed: Floats) -> Floats:
        shifted, room = skewed + self.lean * CENTRE * self.sd, 1 - self.lean**2
        return (shifted - self.lean * np.sqrt(shifted**2 + room * (BEND * self.sd) ** 2)) / room

    def slope(self, symmetric: Floats) -> Floats:
        return 1 + self.lean * symmetric / np.maximum(np.hypot(symmetric, BEND * self.sd), 1e-300)


def find_leans(past: Floats, constants: Constants) -> Floats:
    """Estimate each κ (m,) from the `past` (days, m). It is zero unless the skew is clear.

    It matches the mean of z|z| for standardised returns z, which outliers sway less than the third moment.
    """
    moved = np.abs(past) > 0
    days = np.maximum(moved.sum(axis=0), 1)
    values = zero_for_nan(past)
    values = (values - values.sum(axis=0) / days) * moved
    first = np.sum(values**2, axis=0) / days + np.finfo(float).tiny
    squares = np.where(moved, values**2, first)
    variance = lfilter([0, 1 - _MEMORY], [1, -_MEMORY], squares, axis=0, zi=first[None])[0]
    standard = np.clip(values / np.sqrt(variance), -_CLIP, _CLIP)
    standard = (standard - standard.sum(axis=0) / days) * moved
    sizes = np.abs(standard)
    terms = standard * (sizes - 2 * sizes.sum(axis=0) / days)  # That allows for the estimated mean.
    bent = np.sqrt(standard**2 + BEND**2) * moved
    slope = 2 * np.vecdot(sizes.T, (bent - bent.sum(axis=0) / days).T)
    total, tiny = terms.sum(axis=0), np.finfo(float).tiny
    evidence = total**2 / (np.vecdot(terms.T, terms.T) + tiny)
    trust = 1 - (constants.skew_evidence**2 / np.maximum(evidence, constants.skew_evidence**2)) ** 2
    return np.clip(
        trust * total / np.maximum(slope, 0.1 * days), -constants.largest_lean, constants.largest_lean
    )
