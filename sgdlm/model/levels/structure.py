"""West and Harrison's discount DLM with a damped trend, Fourier seasons and regressors, for many series.

    x(t) = level + Σ harmonics + β′predictors + noise,    level′ = level + d·slope,   slope′ = d·slope

Covariances are in units of the noise variance. So a series' errors over their own scale √q are independent
with that variance, which is left for the SGDLM to learn. Harmonics are regressions on cos ωt and sin ωt.
Under block discounts that equals rotating their states, and it lets rows be skipped.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats, Integers, where_rows

LEVEL, SLOPE = 0, 1
_MOST_HARMONICS = 12


class Basis(NamedTuple):
    """The states are the level, the slope, each season's harmonics, and the predictors' coefficients."""

    frequencies: Floats  # (terms,) in cycles a row
    phases: Floats  # (terms,) in cycles: zero for a cosine and a quarter for a sine
    blocks: Integers  # (2 + terms,) which discount each state has: 0, 1, and from 2 on the seasons'

    @staticmethod
    @cache  # Each row asks for it several times.
    def of(*periods: float) -> "Basis":
        """Build the basis of these seasons. A harmonic that two seasons share belongs to the first."""
        terms: list[tuple[float, float, int]] = []
        for block, period in enumerate(periods, start=2):
            taken = [frequency for frequency, *_ in terms]
            for frequency in np.arange(1, min(period // 2, _MOST_HARMONICS) + 1) / period:
                if not np.isclose(frequency, taken).any():
                    terms += [(frequency, phase, block) for phase in (0, 0.25)[: 1 + (frequency != 0.5)]]
        frequencies, phases, blocks = np.reshape(terms, (-1, 3)).T
        return Basis(frequencies, phases, np.array([LEVEL, SLOPE, *blocks], dtype=np.int64))

    def at(self, rows: Integers | int) -> Floats:
        """(..., 2 + terms) F, at rows counted from any fixed one."""
        waves = np.cos(2 * np.pi * (np.multiply.outer(rows, self.frequencies) - self.phases))
        return np.concatenate([np.broadcast_to([1.0, 0.0], (*waves.shape[:-1], 2)), waves], axis=-1)


class Law(NamedTuple):
    """How each of n series evolves."""

    discounts: Floats  # (n, blocks)
    damping: Floats  # (n,)
    first_scale: Floats  # (n, blocks) its states' prior variances; zero for a block that it does not have

    def take(self, rows: np.ndarray | np.integer) -> "Law":
        return Law(*(each[rows] for each in self))


class Belief(NamedTuple):
    mean: Floats  # (n, p)
    scale: Floats  # (n, p, p)
    innovation: Floats  # (n, p, p) W, which stays as it is until the next observation

    def where(self, chosen: Flags, other: "Belief") -> "Belief":
        return Belief(*(where_rows(chosen, *pair) for pair in zip(self, other, strict=True)))


def first_belief(first: Floats, law: Law, basis: Basis, predictor_scale: Floats) -> Belief:
    """Make the prior for the row of each series' `first` value. `predictor_scale` is (n, predictors)."""
    variances = np.column_stack([law.first_scale[:, basis.blocks], predictor_scale])
    mean = np.zeros_like(variances)
    mean[:, LEVEL] = first
    scale = variances[..., None] * np.eye(variances.shape[1])
    return Belief(mean, scale, 0 * scale)


def evolved(belief: Belief, damping: Floats, rows: int = 1) -> Belief:
    mean, scale, innovation = belief
    for _ in range(rows):
        mean, scale = moved(mean, damping), _both_sides_moved(scale, damping) + innovation
    return Belief(mean, scale, innovation)


def predicted(prior: Belief, regressors: Floats) -> tuple[Floats, Floats, Floats]:
    """The forecast (n,), its variance q, and the gain (n, p)."""
    shared = np.vecdot(prior.scale, regressors[..., None, :])
    variance = 1 + np.vecdot(shared, regressors)
    return np.vecdot(prior.mean, regressors), variance, shared / variance[:, None]


def updated(prior: Belief, error: Floats, variance: Floats, gain: Floats) -> Belief:
    scale = prior.scale - variance[:, None, None] * gain[:, :, None] * gain[:, None, :]
    return Belief(prior.mean + gain * error[:, None], (scale + scale.mT) / 2, prior.innovation)


def discounted(posterior: Belief, law: Law, basis: Basis) -> Belief:
    """Set the W of the rows to come. Predictors' coefficients are constant, so it is taken given them."""
    size, scale = len(basis.blocks), _both_sides_moved(posterior.scale, law.damping)
    own, cross = scale[:, :size, :size], scale[:, size:, :size]
    if cross.size:
        own = own - cross.mT @ np.linalg.solve(scale[:, size:, size:], cross)
    growth, same = 1 / law.discounts[:, basis.blocks] - 1, basis.blocks[:, None] == basis.blocks
    innovation = np.zeros_like(scale)
    innovation[:, :size, :size] = own * same * growth[..., None]
    return posterior._replace(innovation=innovation)


def ahead(posterior: Belief, damping: Floats, regressors: Floats, gaps: Integers) -> tuple[Floats, Floats]:
    """The next rows as mean + root · standardised errors: (horizon, n), and (horizon, horizon, n) lower.

    `regressors` is (horizon, n, p), and `gaps` (horizon,) counts the rows from each to the one before.
    """
    horizon, (count, states) = len(gaps), posterior.mean.shape
    means, root = np.empty((horizon, count)), np.zeros((horizon, horizon, count))
    belief, responses = posterior, np.zeros((count, horizon, states))
    for step, gap in enumerate(gaps):
        belief = evolved(belief, damping, gap)
        responses = moved(responses, damping[:, None], gap)
        means[step], variance, gain = predicted(belief, regressors[step])
        root[step] = np.vecdot(responses, regressors[step][:, None]).T
        root[step, step], responses[:, step] = np.sqrt(variance), gain * np.sqrt(variance)[:, None]
        belief = updated(belief, np.zeros(count), variance, gain)
    return means, root


def moved(states: Floats, damping: Floats, rows: int = 1) -> Floats:
    """G on the last axis, once for each row."""
    states = states.copy()
    for _ in range(rows):
        states[..., SLOPE] *= damping
        states[..., LEVEL] += states[..., SLOPE]
    return states


def _both_sides_moved(scale: Floats, damping: Floats) -> Floats:
    return moved(moved(scale, damping[:, None]).mT, damping[:, None])
