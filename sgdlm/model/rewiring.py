"""Carrying a belief over to other parents, and starting one from a series' past."""

import numpy as np

from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation, by_state, evolve, outer, update
from sgdlm.model.parents import centred

_RIDGE = 0.05


def with_slots(belief: NormalGamma, states: int) -> NormalGamma:
    extra = (0, states - belief.mean.shape[1])
    return belief._replace(
        mean=np.pad(belief.mean, ((0, 0), extra)), scale=np.pad(belief.scale, ((0, 0), extra, extra))
    )


def rescaled(belief: NormalGamma, factors: Floats) -> NormalGamma:
    """With the parents' coefficients multiplied by `factors` (m, slots)."""
    full = by_state(factors, belief.mean.shape[1], fill=1)
    return belief._replace(mean=belief.mean * full, scale=belief.scale * outer(full))


def faded(belief: NormalGamma, leaving: Flags, share: float) -> NormalGamma:
    """Take that share off the `leaving` (m, slots) coefficients and their uncertainty.

    The other states move by their covariance with them, and so take over what they can. At a share of one
    this is conditioning on the coefficients being zero.
    """
    mean, scale = belief.mean.copy(), belief.scale.copy()
    for state, column in enumerate(leaving.T, start=mean.shape[1] - leaving.shape[1]):
        series = np.flatnonzero(column)
        covariance = scale[series, state]
        mean[series] -= share * covariance * (mean[series, state] / covariance[:, state])[:, None]
        scale[series] -= share * (2 - share) * outer(covariance) / covariance[:, state, None, None]
        if share == 1:  # Exactly, so that the slot counts as closed.
            mean[series, state] = scale[series, state] = scale[series, :, state] = 0
    return belief._replace(mean=mean, scale=scale)


def hand_over(belief: NormalGamma, series: int, lost: Flags, before: Floats, after: Floats) -> None:
    """Close one series' `lost` slots in place, and pass their effect on to the parents it has now.

    `before` and `after` (days, slots) are the parents' past returns, NaN in empty slots. What the lost
    parents contributed is regressed on the present ones, and the part left over joins the noise. So the
    series' variance, and its covariance with those parents, stay about as they were.
    """
    states = belief.mean.shape[1] - len(lost) + np.flatnonzero(lost)
    days = ~np.isnan(before[:, lost]).all(axis=1)
    effect = centred(before[days][:, lost]) @ belief.mean[series, states]
    regressors = centred(after[days])
    gram = regressors.T @ regressors
    penalty = np.where(gram.diagonal() > 0, _RIDGE * gram.diagonal(), 1)
    transfer = np.linalg.solve(gram + np.diag(penalty), regressors.T @ effect)
    belief.mean[series, states] = 0
    belief.scale[series, states] = belief.scale[series, :, states] = 0
    belief.mean[series, -len(lost) :] += transfer
    belief.variance[series] += ((effect - regressors @ transfer) ** 2).sum() / max(days.sum(), 1)


def filter_alone(belief: NormalGamma, dynamics: Dynamics, values: Floats, regressors: Floats) -> NormalGamma:
    """Filter past values (days, m) on regressors (days, m, p), passing over days with a gap in either.

    There is no determinant to account for, as long as these series are nobody's parents.
    """
    for value, row in zip(values, regressors, strict=True):
        whole = ~np.isnan(value + row.sum(axis=1))
        if whole.any():
            observation = Observation(np.nan_to_num(value), np.nan_to_num(row), np.where(whole, 1.0, np.inf))
            belief = evolve(update(belief, observation), dynamics).where(whole, belief)
    return belief
