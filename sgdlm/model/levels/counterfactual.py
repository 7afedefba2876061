"""One series in levels, given others' values of the same row.

    x(t) = level + Σ harmonics + β′parents(t) + γ′predictors(t) + noise

Over years, what matters is whether the series stays tied to its parents or drifts away from them, and a short
past cannot settle that. So the paths are drawn from many laws, each as often as its likelihood warrants.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.levels.controls import FLOOR, Controls
from sgdlm.model.levels.structure import LEVEL, Basis, Belief, evolved, moved, predicted, updated
from sgdlm.model.levels.transforms import admits, log_slope, restored, transformed

# Variances over the noise's. All but the first are also times one plus the level's: a row's whole error.
_LEVEL_STEPS = (0.0, 0.003, 0.02, 0.1, 0.5, 3.0, 30.0)
_TRENDS = ((0.0, 0.0, 1.0), (0.03, 0.0, 1.0), (0.1, 0.01, 0.95), (1.0, 0.3, 0.8))  # at first, a row; damping
_SEASONS = ((0.0, 0.0), (10.0, 0.0), (10.0, 0.002))  # at first, and a row
# Of an average's coefficient, and of all single parents' together. Parents move by about one a row.
_WEIGHTS = ((1.0, 0.01), (3.0, 0.3), (10.0, 3.0), (1000.0, 300.0))
_VAGUE = 1e4
_UNSCORED_ROWS = 4  # which say more about a law's prior than about the series


class Inputs(NamedTuple):
    """The rows before the start, then those to draw."""

    rows: Integers  # as a clock numbers them
    values: Floats  # (rows before,) NaN in gaps
    breaks: Flags  # (rows before,) where the level starts afresh
    others: Floats  # (rows, n) NaN in gaps
    predictors: Floats  # (rows, predictors)


class Choices(NamedTuple):
    powers: Sequence[float]
    trend: bool
    basis: Basis
    parents: int  # how many to choose


class _Fit(NamedTuple):
    """For one transform; the first axis is that of the laws."""

    power: float
    regressors: Floats  # (rows, p)
    parents: Controls
    place: slice  # of those among the regressors
    damping: Floats
    belief: Belief  # at the last row before the start
    squares: Floats  # the sum of standardised squared errors
    dof: int  # their number
    log_likelihood: Floats


def counterfactual_paths(
    inputs: Inputs, choices: Choices, draws: int, generator: np.random.Generator
) -> Floats:
    """(rows from the start on, draws)."""
    fits = [_fit(inputs, choices, power) for power in choices.powers]
    shares = softmax(np.array([fit.log_likelihood for fit in fits]))
    counts = generator.multinomial(draws, shares.ravel()).reshape(shares.shape)
    gaps = np.diff(inputs.rows[len(inputs.values) - 1 :])
    return np.hstack(
        [list(_drawn(fit, own, gaps, generator)) for fit, own in zip(fits, counts, strict=True) if own.any()]
    )


def _fit(inputs: Inputs, choices: Choices, power: float) -> _Fit:
    target, terms = transformed(inputs.values, power), choices.basis.at(inputs.rows)
    others = transformed(inputs.others, np.where(admits(inputs.others, power).all(axis=0), power, 1))
    parents = Controls.of(target, others, inputs.rows, terms[: len(target)], choices.parents)
    ranges = np.ptp(inputs.predictors, axis=0)
    predictors = (inputs.predictors - inputs.predictors[0]) / np.where(ranges > 0, ranges, 1)
    regressors = np.column_stack([terms, parents.values, predictors])
    count = parents.mixing.shape[1]
    sizes = [terms.shape[1] - 2, min(count, 2), max(count - 2, 0), predictors.shape[1]]
    damping, belief = _laws(choices.trend, sizes)
    seen = np.flatnonzero(~np.isnan(target))
    belief.mean[:, LEVEL], afresh = target[seen[0]], belief.scale[:, LEVEL, LEVEL].copy()
    squares, log_variances = np.zeros((2, len(damping)))
    for row, gap in enumerate(np.diff(inputs.rows[: len(target)], prepend=inputs.rows[0])):
        belief = evolved(belief, damping, gap)
        belief.scale[:, LEVEL, LEVEL] += afresh * inputs.breaks[row]
        if not np.isnan(target[row]):
            forecast, variance, gain = predicted(belief, regressors[row])
            belief = updated(belief, target[row] - forecast, variance, gain)
            if row >= seen[_UNSCORED_ROWS]:
                squares += (target[row] - forecast) ** 2 / variance
                log_variances += np.log(variance)
    scored = inputs.values[seen[_UNSCORED_ROWS:]]
    squares += len(scored) * (FLOOR * (np.nanmax(abs(target)) or 1)) ** 2
    slopes = log_slope(scored, power).sum() if len(choices.powers) > 1 else 0
    fit = slopes - (log_variances + len(scored) * np.log(squares)) / 2
    place = np.s_[terms.shape[1] : terms.shape[1] + count]
    return _Fit(power, regressors, parents, place, damping, belief, squares, len(scored), fit)


def _laws(trend: bool, sizes: list[int]) -> tuple[Floats, Belief]:
    """Each law's damping and first belief. `sizes` count the harmonics, averages, parents and predictors."""
    dampings, firsts, steps = [], [], []
    for level, (slope, slope_step, damping), (season, season_step), (average, own) in product(
        _LEVEL_STEPS, _TRENDS if trend else _TRENDS[:1], _SEASONS if sizes[0] else _SEASONS[:1], _WEIGHTS
    ):
        rest = np.repeat([season, average, own / max(sizes[2], 1), _VAGUE], sizes)
        dampings.append(damping)
        firsts.append((1 + level) * np.array([_VAGUE, slope, *rest]))
        steps.append(
            [level, *(1 + level) * np.repeat([slope_step, season_step, 0], [1, sizes[0], sum(sizes[1:])])]
        )
    identity = np.eye(2 + sum(sizes))
    scale, innovation = (np.array(each)[..., None] * identity for each in (firsts, steps))
    return np.array(dampings), Belief(np.zeros(scale.shape[:2]), scale, innovation)


def _drawn(fit: _Fit, counts: Integers, gaps: Integers, generator: np.random.Generator) -> Iterator[Floats]:
    laws = np.repeat(np.arange(len(counts)), counts)
    sd = np.sqrt(fit.squares[laws] / generator.chisquare(fit.dof, len(laws)))[:, None]
    deviations = [
        generator.multivariate_normal(0 * mean, scale, count, method="eigh", check_valid="ignore")
        for mean, scale, count in zip(fit.belief.mean, fit.belief.scale, counts, strict=True)
        if count
    ]
    states = fit.belief.mean[laws] + sd * np.vstack(deviations)
    steps = sd * np.sqrt(np.linalg.diagonal(fit.belief.innovation))[laws]
    errors = fit.parents.errors(len(gaps), generator)
    for regressors, gap, error in zip(fit.regressors[-len(gaps) :], gaps, errors, strict=True):
        for _ in range(gap):
            states = moved(states, fit.damping[laws]) + steps * generator.standard_normal(states.shape)
        centre = states @ regressors + np.vecdot(
            states[:, fit.place], error[np.arange(len(laws)) % len(error)]
        )
        yield restored(centre + sd[:, 0] * generator.standard_normal(len(laws)), fit.power)
