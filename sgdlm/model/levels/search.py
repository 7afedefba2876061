"""Choosing each series' transform and law by how they forecast its training data.

Gains do not depend on the values, so each candidate's are computed once, for all series. A short or noisy
series says little about its law. So the panel's own mix of laws, found by EM, is every series' prior.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.special import softmax

from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.levels.structure import (
    LEVEL,
    SLOPE,
    Basis,
    Law,
    discounted,
    evolved,
    first_belief,
    predicted,
    updated,
)
from sgdlm.model.levels.transforms import POWERS, admits, log_slope, transformed

_LEVEL_DISCOUNTS = (0.02, 0.15, 0.3, 0.45, 0.6, 0.75, 0.85, 0.92, 0.97, 0.99)
_SPANS = 8  # The rows must hold this many of a level's memories to show that it is so steady.
# A discount, a damping and a prior variance.
_NO_TREND = (1.0, 1.0, 0.0)
_TRENDS = ((0.99, 1.0, 0.001), (0.99, 1.0, 0.1), (0.9, 1.0, 1.0), (0.6, 0.9, 1.0), (0.3, 0.7, 1.0))
_DOUBT_OF_TRENDS = 10.0  # in logs, of all but the faintest: past growth is easier to fit than to forecast
# The discount of a whole cycle, and a harmonic's prior variance.
_NO_SEASON = (1.0, 0.0)
_SEASONS = ((1.0, 0.2), (1.0, 30.0), (0.7, 30.0), (0.5, 30.0))
_STEADY_SEASON, _SEASON_SPANS = 0.85, 2  # One is taken for steadier only if the rows hold that many memories
_LEVEL_SCALE, _USUAL_ROWS = 100.0, 180
_LARGEST_GROWTH = 1.05  # of q over the last third of a long run: some mixes of discounts never settle
_AFFORDABLE, _SHORTLISTED = 5e7, 8  # entries of covariances in a whole search; and beyond that, trends kept
_EVIDENCE = 0.5  # the weight of a log score, whose errors are not independent
_SERIES_AT_ONCE, _LAWS_FOR_A_TRANSFORM = 64, 24


def candidates(periods: Sequence[float], trend: bool, discount: float | None, rows: int) -> Law:
    """A series may lack any one season, or all. A `discount` fixes every block's, and keeps them all."""
    kept, trends = {(True,) * len(periods)}, list(_TRENDS) if trend else [_NO_TREND]
    # The faintest trend is as faint over these rows as over the usual ones.
    (slope, damping, scale), stretch = trends[0], max(rows / _USUAL_ROWS, 1)
    trends[0] = slope ** (1 / stretch), damping, scale / stretch**2
    steadiest = np.maximum(1 - _SEASON_SPANS * np.array(periods) / rows, _STEADY_SEASON)
    if discount is None:
        kept |= {tuple(i != left for i in range(len(periods))) for left in range(len(periods))}
        kept |= {(False,) * len(periods)}
    levels = [level for level in _LEVEL_DISCOUNTS if level <= 1 - _SPANS / rows]
    laws = set()
    for level, (slope, damping, scale), season, on in product(levels, trends, _SEASONS, kept):
        cycles, scales = np.reshape([season if each else _NO_SEASON for each in on], (-1, 2)).T
        discounts = level, slope, *np.minimum(cycles, steadiest) ** (1 / np.array(periods))
        fixed = (discount,) * len(discounts)
        laws.add((discounts if discount is None else fixed, damping, (_LEVEL_SCALE, scale, *scales)))
    return Law(*map(np.array, zip(*sorted(laws), strict=True)))


def choose(
    values: Floats,
    lowest: Floats,
    laws: Law,
    basis: Basis,
    powers: Sequence[float],
    horizon: int,
    effects: Floats,
) -> tuple[Floats, Integers]:
    """Each series' power, and its row of `laws`. `values` (rows, n) are evenly spaced, with NaN in gaps.

    `lowest` are the least values that the series have ever had, and `effects` those of their predictors.
    """
    kept = np.arange(len(laws.damping))
    if len(kept) * len(values) * len(basis.blocks) ** 2 > _AFFORDABLE:
        kept = _shortlist(
            transformed(values, np.where(lowest > 0, min(powers), max(powers))), laws, basis, horizon
        )
    laws = laws.take(kept)
    search = _Search(laws, basis, len(values), horizon)
    by_power = np.zeros((len(powers), values.shape[1]))
    for row, power in enumerate(powers if len(powers) > 1 else ()):
        fit = search.scores(
            transformed(np.where(admits(values, power), values, np.nan), power),
            every=max(len(search.settled) // _LAWS_FOR_A_TRANSFORM, 1) | 1,
        )
        # A zero stands for all that is less than half of the least other value.
        least = np.where(values > 0, values, np.inf).min(axis=0)
        slopes = log_slope(np.where(values == 0, np.where(least < np.inf, least, 1) / 4, values), power)
        by_power[row] = fit.max(axis=0) + np.nansum(search.scored(_from_first(slopes)), axis=0)
        # A series that rests at zero cannot fall below it, and only the root knows that.
        by_power[row, ~admits(lowest, power) | ((lowest == 0) & (power == POWERS["none"]))] = -np.inf
    chosen = np.array(powers)[_most_probable(by_power)]
    slopes = laws.first_scale[search.settled, SLOPE, None]
    scores = search.scores(transformed(values, chosen) - effects) - _DOUBT_OF_TRENDS * (slopes > slopes.min())
    return chosen, kept[search.settled[_most_probable(scores)]]


def _shortlist(values: Floats, laws: Law, basis: Basis, horizon: int) -> Integers:
    """The laws whose level and trend suit most series under the steadiest seasons."""
    seasons = np.column_stack([laws.discounts[:, SLOPE + 1 :], laws.first_scale[:, SLOPE + 1 :]])
    trends = np.column_stack([laws.discounts[:, : SLOPE + 1], laws.damping, laws.first_scale[:, SLOPE]])
    steady = np.flatnonzero((seasons == seasons.max(axis=0)).all(axis=1))
    search = _Search(laws.take(steady), basis, len(values), horizon)
    shares = softmax(_EVIDENCE * search.scores(values), axis=0).sum(axis=1)
    best = steady[search.settled[np.argsort(-shares, kind="stable")[:_SHORTLISTED]]]
    return np.flatnonzero((trends[:, None] == trends[best]).all(axis=2).any(axis=1))


class _Search:
    def __init__(self, laws: Law, basis: Basis, rows: int, horizon: int) -> None:
        count, run = len(laws.damping), max(rows, 300, int(3 / basis.frequencies.min(initial=1)))
        self._regressors, self._horizon = basis.at(np.arange(run)), max(min(horizon, rows // 5), 1)
        self._first = min(len(basis.blocks) + self._horizon, rows // 2)
        belief = first_belief(np.zeros(count), laws, basis, np.empty((count, 0)))
        gains, variances = np.empty((rows, count, len(basis.blocks))), np.empty((run, count))
        with np.errstate(over="ignore", invalid="ignore"):
            for row, regressors in enumerate(self._regressors):
                _, variances[row], gain = predicted(belief, regressors)
                gains[row : row + 1] = gain
                belief = updated(belief, np.zeros(count), variances[row], gain)
                belief = evolved(discounted(belief, laws, basis), laws.damping)
            _, earlier, later = (part.mean(axis=0) for part in np.array_split(variances, 3))
            settles = (later < _LARGEST_GROWTH * earlier) & (later > 0)
        if not settles.any():
            raise InputError(
                "with this delta_phi the trend and seasons are forgotten faster than they can be learnt, and "
                "forecasts would grow without end. Raise it, or leave it out."
            )
        self.settled = np.flatnonzero(settles)
        self._gains, self._damping = gains[:, self.settled], laws.damping[self.settled]

    def scored(self, table: Floats) -> Floats:
        return table[self._first :]

    def scores(self, values: Floats, every: int = 1) -> Floats:
        """(laws, n) Laplace log-likelihoods of the errors one row ahead and `horizon` ahead, averaged."""
        values = _from_first(values)
        groups = np.array_split(values, -(-values.shape[1] // _SERIES_AT_ONCE), axis=1)
        return np.concatenate([self._scores(group, np.s_[::every]) for group in groups], axis=1)

    def _scores(self, values: Floats, laws: slice) -> Floats:
        gains, damping, horizon = self._gains[:, laws], self._damping[laws, None], self._horizon
        values, reach = values - np.nan_to_num(values[0]), sum(damping**row for row in range(1, horizon))
        mean = np.zeros((len(damping), gains.shape[2], values.shape[1]))
        sums, far = np.zeros((2, *mean[:, 0].shape)), np.zeros((horizon, *mean[:, 0].shape))
        for row, value in enumerate(values):
            pair = self._regressors[[row, min(row + horizon - 1, len(self._regressors) - 1)]] @ mean
            far[(row - 1) % horizon] = pair[:, 1] + reach * mean[:, SLOPE]
            errors = np.nan_to_num(value - np.array([pair[:, 0], far[row % horizon]]), copy=False)
            sums += np.abs(errors) * (row >= self._first)
            mean += gains[row][..., None] * errors[0][:, None]
            mean[:, SLOPE] *= damping
            mean[:, LEVEL] += mean[:, SLOPE]
        counts = (~np.isnan(self.scored(values))).sum(axis=0)
        return -counts * np.log(np.maximum(sums, np.finfo(float).tiny)).mean(axis=0)


def _from_first(table: Floats) -> Floats:
    """Each column moved up to begin at its first value. That only turns its harmonics."""
    rows = np.arange(len(table))[:, None] + (~np.isnan(table)).argmax(axis=0)
    return np.take_along_axis(np.vstack([table, np.full_like(table, np.nan)]), rows, axis=0)


def _most_probable(scores: Floats) -> Integers:
    """For each series, from its log scores (options, n)."""
    evidence, prior = _EVIDENCE * scores, np.ones((len(scores), 1))
    for _ in range(30):
        # One more series, shared out evenly, keeps every option possible.
        prior = softmax(evidence + np.log(prior), axis=0).sum(axis=1, keepdims=True) + 1 / len(scores)
    return (evidence + np.log(prior)).argmax(axis=0)
