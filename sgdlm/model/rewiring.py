"""Carrying a belief over to other parents, and starting one from a series' past."""

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation, by_state, evolve, update
from sgdlm.model.graph import EMPTY
from sgdlm.model.parents import Deviations
from sgdlm.model.regressions import Regressions
from sgdlm.model.stacks import outer, series_first, series_last

_RIDGE = 0.05


def with_slots(belief: NormalGamma, states: int) -> NormalGamma:
    extra = (0, states - belief.mean.shape[1])
    return belief._replace(
        mean=np.pad(belief.mean, ((0, 0), extra)), scale=np.pad(belief.scale, ((0, 0), extra, extra))
    )


def rescaled(belief: NormalGamma, factors: Floats) -> NormalGamma:
    """Multiply the parents' coefficients by `factors` (m, slots)."""
    full = by_state(factors, belief.mean.shape[1], fill=1)
    return belief._replace(mean=belief.mean * full, scale=belief.scale * outer(full))


def faded(belief: NormalGamma, leaving: Flags, share: float) -> NormalGamma:
    """Take that share off the `leaving` (m, slots) coefficients and their uncertainty.

    The other states move by their covariance with them, and so take over what they can. At a share of one
    this is conditioning on the coefficients being zero.
    """
    mean, scale = belief.mean.copy(), series_last(belief.scale).copy()
    _fade(mean, scale, by_state(leaving, mean.shape[1]), float(share))
    return belief._replace(mean=mean, scale=series_first(scale))


@compiled
def _fade(mean: Floats, scale: Floats, leaving: Flags, share: float) -> None:
    """Work in place, one `leaving` (m, p) state after another. The series are the last axis of `scale`."""
    series, states = mean.shape
    for j in range(series):
        for state in range(states):
            if not leaving[j, state]:
                continue
            covariance = scale[state, :, j].copy()
            shift = share * mean[j, state] / covariance[state]
            shrinkage = share * (2 - share) / covariance[state]
            for a in range(states):
                mean[j, a] -= shift * covariance[a]
                for b in range(states):
                    scale[a, b, j] -= shrinkage * (covariance[a] * covariance[b])
            if share == 1:  # Exactly, so that the slot counts as closed.
                mean[j, state] = 0
                for a in range(states):
                    scale[state, a, j] = scale[a, state, j] = 0


def hand_over(belief: NormalGamma, lost: Integers, old_past: Floats, parents: Integers, past: Floats) -> None:
    """Close the slots of lost parents in place, and pass their effect on to the present `parents`.

    `lost` and `parents` (m, slots) are columns of the past returns `old_past` and `past` (days, nodes), or
    EMPTY. What the lost parents contributed is regressed on the present ones, and the part left over joins
    the noise. So a series' variance, and its covariance with those parents, stay about as they were.
    """
    own, children = belief.mean.shape[1] - lost.shape[1], np.flatnonzero((lost != EMPTY).any(axis=1))
    effect, used = np.zeros((len(children), len(past))), np.zeros((len(children), len(past)), bool)
    values, seen, _, _ = Deviations.of(old_past)
    for state, nodes in enumerate(lost[children].T, start=own):
        rows = np.flatnonzero(nodes != EMPTY)
        series = children[rows]
        effect[rows] += belief.mean[series, state, None] * values.T[nodes[rows]]
        used[rows] |= seen.T[nodes[rows]]
        belief.mean[series, state] = belief.scale[series, state] = belief.scale[series, :, state] = 0
    regressions = Regressions.of(effect, used, past, parents[children])
    squares = np.linalg.diagonal(regressions.gram)
    penalty = np.where(squares > 0, _RIDGE * squares, 1)[..., None] * np.eye(lost.shape[1])
    transfer = np.linalg.solve(regressions.gram + penalty, regressions.cross[..., None])[..., 0].astype(float)
    belief.mean[children, own:] += transfer
    belief.variance[children] += regressions.residual_squares(transfer) / np.maximum(used.sum(axis=1), 1)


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
