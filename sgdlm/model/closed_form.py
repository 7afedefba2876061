"""Steps D and E without draws.

det(I−Γ) is linear in each row, and the naive posterior's rows are independent. So with all other series
integrated out, a series' weight is 1 − b′(θ − m), where b is minus the gradient of log|det| at the naive
mean. While no draw changes the determinant's sign, the fit to infinitely many draws follows exactly.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma, apply, by_state, outer


class Determinant(NamedTuple):
    """det(I−Γ) at the naive posterior's mean, which is also its expectation."""

    log: float
    sign: float
    sensitivity: Floats  # (m, slots): entry [parent, series] of (I−Γ)⁻¹


def recouple(naive: NormalGamma, determinant: Determinant) -> tuple[NormalGamma, Floats]:
    """The posterior, and each series' b′Cb: the variance that it adds to the weights.

    The posterior is valid only if every b′Cb is below one.
    """
    sensitivity = by_state(determinant.sensitivity, naive.mean.shape[1])
    shift = apply(naive.scale, sensitivity)
    posterior = naive._replace(mean=naive.mean - shift, scale=naive.scale - outer(shift))
    return posterior, np.vecdot(sensitivity, shift)
