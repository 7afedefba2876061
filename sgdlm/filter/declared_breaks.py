"""After a declared break, a series forgets its past within a few moves.

The usual update is robust, and takes large errors for chance. Here each of the next moves is believed at face
value, jumps too: the noise variance goes half of the way to its square, and after some moves less far.
"""

import numpy as np

from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Flags, Floats, columns_of
from sgdlm.model.dlm import scale_with_noise

_GAINS = 1 / np.array([2, 2, 2, 2, 2, 3, 4, 5, 6, 7])  # by move
_DISCOUNT = 0.8  # of what is known of its coefficients, at each of those moves
_DOF = 5.0


def after_breaks(
    tomorrow: State, forecast: Predictive, returns: Floats, declared: Flags, spec: Spec
) -> State:
    """Have members with a break forget faster. `returns` and `declared` (m,) are of the day just seen."""
    if not np.count_nonzero(declared) and not np.count_nonzero(tomorrow.forgetting):
        return tomorrow
    if tomorrow.values.absorbs_breaks:
        return _forgotten(tomorrow, np.where(declared, _DISCOUNT, 1), spec) if declared.any() else tomorrow
    left = np.where(declared, len(_GAINS), columns_of(tomorrow.forgetting, tomorrow.layout.members))
    moved = (left > 0) & (np.abs(returns) > 0)
    forgetting = tomorrow.widen(left - moved, fill=0)
    if not moved.any():
        return tomorrow._replace(forgetting=forgetting)
    shocks, prior = forecast.shocks, tomorrow.prior
    errors = np.where(forecast.outcome.usable, forecast.errors.values, returns - forecast.filled)
    before, squares = forecast.prior.variance, errors**2 / (shocks.inflation * np.exp(shocks.log_level))
    variance = np.where(moved, before + _GAINS[-left] * (squares - before), prior.variance)
    change, discount = variance / prior.variance, np.where(moved, _DISCOUNT, 1)
    prior = prior._replace(
        scale=scale_with_noise(prior.scale, change, spec.lags) / discount[:, None, None],
        dof=np.where(moved, np.minimum(prior.dof, _DOF), prior.dof),
        variance=variance,
    )
    return _forgotten(tomorrow._replace(prior=prior, forgetting=forgetting), discount, spec)


def _forgotten(tomorrow: State, discount: Floats, spec: Spec) -> State:
    for component in spec.components:
        tomorrow = component.forget(tomorrow, discount)
    return tomorrow
