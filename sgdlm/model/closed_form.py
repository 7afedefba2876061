"""Steps D and E without draws.

det(I−Γ) is linear in each row, and the naive posterior's rows are independent. So with all other series
integrated out, a series' weight is 1 − b′(θ − m), where b is minus the gradient of log|det| at the naive
mean. While no draw changes the determinant's sign, the fit to infinitely many draws follows exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma, by_state
from sgdlm.model.stacks import apply, outer


@dataclass(frozen=True, eq=False)
class Determinant:
    """det(I−Γ) at the naive posterior's mean, which is also its expectation."""

    log: float
    sign: float
    differentiate: Callable[[], Floats]  # It takes twice the work, and importance sampling does without.

    @cached_property
    def sensitivity(self) -> Floats:
        """(m, slots): entry [parent, series] of (I−Γ)⁻¹."""
        return self.differentiate()


def recouple(naive: NormalGamma, sensitivity: Floats) -> tuple[NormalGamma, Floats]:
    """The posterior, and each series' b′Cb: the variance that it adds to the weights.

    The posterior is valid only if every b′Cb is below one.
    """
    sensitivity = by_state(sensitivity, naive.mean.shape[1])
    shift = apply(naive.scale, sensitivity)
    posterior = naive._replace(mean=naive.mean - shift, scale=naive.scale - outer(shift))
    return posterior, np.vecdot(sensitivity, shift)
