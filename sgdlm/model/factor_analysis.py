"""Loadings from past returns (days, m), which may have gaps: a normal factor analysis, fitted by EM.

It only starts the filter, admits newcomers and says what is left for parents to explain.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.constants import Constants
from sgdlm.model.factors import Loadings
from sgdlm.model.parents import Deviations, evened

_CLIP = 4.0
_EM_STEPS = 25


class Sample(NamedTuple):
    """Returns in units of their deviations: centred, with outliers clipped and gaps zero."""

    values: Floats  # (days, m)
    seen: Flags
    sd: Floats  # (m,)

    @staticmethod
    def of(past: Floats) -> "Sample":
        values, seen, days, series = Deviations.of(past)
        squares = np.zeros(len(days))
        _add_clipped_squares(values, days, np.zeros(len(days)), squares)
        sd = np.where(squares > 0, np.sqrt(squares / days), np.finfo(np.float32).eps)
        values *= 1 / sd
        _clip_outliers(values, series)
        return Sample(values, seen, sd)

    def take(self, series: Flags) -> "Sample":
        if series.all():
            return self
        return Sample(self.values[:, series], self.seen[:, series], self.sd[series])


@compiled
def _add_clipped_squares(values: Floats, days: Floats, limit: Floats, squares: Floats) -> None:
    """Sum each series' squares, clipped at a multiple of its mean size. The last two arrays start at 0."""
    for day in range(len(values)):
        for j in range(len(days)):
            limit[j] += abs(values[day, j])
    for j in range(len(days)):
        limit[j] *= 2 * _CLIP / days[j]
    for day in range(len(values)):
        for j in range(len(days)):
            squares[j] += min(abs(values[day, j]), limit[j]) ** 2


@compiled
def _clip_outliers(values: Floats, series: Floats) -> None:
    """Clip in place. A crash is no outlier: the limit grows with the typical move of the day's `series`."""
    for day in range(len(values)):
        moves = 0.0
        for j in range(values.shape[1]):
            moves += min(abs(values[day, j]), _CLIP)
        limit = _CLIP * max(moves / max(series[day], _CLIP), 1.0)
        for j in range(values.shape[1]):
            values[day, j] = min(max(values[day, j], -limit), limit)


class FactorPath(NamedTuple):
    """The posterior of each day's factors."""

    mean: Floats  # (days, K)
    covariance: Floats  # (days, K, K)


def fit_loadings(
    sample: Sample, columns: Integers, general: int, factors: int, constants: Constants
) -> tuple[Loadings, FactorPath]:
    """Fit factors of unit variance. The first `general` start as principal components, others as sectors."""
    scores = _components(sample, columns, general, factors)
    path = FactorPath(scores, np.zeros((len(scores), factors, factors)))
    start = np.zeros(columns.shape)
    for _ in range(_EM_STEPS):
        loadings, uniqueness = _regressed(sample, path, Loadings(start, columns), prior_days=1.0)
        path = _inferred(
            sample, loadings, np.maximum(uniqueness, constants.least_uniqueness), np.eye(factors)
        )
    return loadings._replace(values=loadings.values * sample.sd[:, None]), path


def extend_loadings(
    sample: Sample, loadings: Loadings, fitted: Flags, covariance: Floats, constants: Constants
) -> tuple[Loadings, FactorPath]:
    """Fill the rows that are not `fitted`, by regression on the factors that the others reveal."""
    standard, sd = loadings.values / sample.sd[:, None], np.sqrt(covariance.diagonal())

    def revealed_by(series: Flags) -> FactorPath:
        known = Loadings(standard[series], loadings.columns[series])
        matrix = known.dense(len(covariance))
        uniqueness = np.maximum(1 - np.vecdot(matrix @ covariance, matrix), constants.least_uniqueness)
        return _inferred(sample.take(series), known, uniqueness, covariance)

    path = revealed_by(fitted)
    if not fitted.all():
        matrix = Loadings(standard, loadings.columns).dense(len(covariance))[fitted]
        loaded = np.count_nonzero(matrix, axis=0)
        usual = np.where(
            loaded > 0, matrix.sum(axis=0) / np.maximum(loaded, 1), constants.sector_loading / sd
        )
        columns = loadings.columns[~fitted]
        scaled = FactorPath(path.mean / sd, np.zeros_like(path.covariance))
        prior = Loadings(np.append(usual * sd, 0)[columns], columns)
        found, _ = _regressed(sample.take(~fitted), scaled, prior, constants.newcomer_days)
        standard[~fitted] = found.values / sd[columns]
        path = revealed_by(np.ones_like(fitted))
    return loadings._replace(values=standard * sample.sd[:, None]), path


def _components(sample: Sample, columns: Integers, general: int, factors: int) -> Floats:
    """(days, K): the market, then each sector's average, then principal components, each of what is left."""
    even, left = evened(np.where(sample.seen, sample.values, np.nan)).values, sample.values
    scores = np.zeros((len(left), factors))

    def take(chosen: slice, weights: Floats) -> None:
        nonlocal even, left
        scores[:, chosen] = left @ weights
        even, left = (each - _projection(each, each @ weights) for each in (even, left))

    take(slice(1), _leading(even, 1))
    take(slice(general, None), 1.0 * (columns[:, -1:] == np.arange(general, factors)))
    take(slice(1, general), _leading(even, general - 1))
    size = np.sqrt((scores**2).mean(axis=0))
    return np.divide(scores, size, out=np.zeros_like(scores), where=size > 1e-6)


def _projection(values: Floats, onto: Floats) -> Floats:
    return onto @ np.linalg.lstsq(onto, values, rcond=1e-9)[0]


def _leading(values: Floats, count: int) -> Floats:
    """(m, count) principal directions, each with a positive sum; zero beyond the rank."""
    directions = np.zeros((values.shape[1], count))
    found = scipy.linalg.svd(values, full_matrices=False)[2][:count].T
    directions[:, : found.shape[1]] = found * np.where(found.sum(axis=0) < 0, -1, 1)
    return directions


def _pairs(columns: Integers, factors: int) -> Integers:
    """(m, L, L): the flat places in a K × K matrix of the pairs of each series' factors."""
    columns = np.maximum(columns, 0)
    return columns[:, :, None] * factors + columns[:, None, :]


def _inferred(sample: Sample, loadings: Loadings, uniqueness: Floats, covariance: Floats) -> FactorPath:
    """The E step."""
    factors, (series, width) = len(covariance), loadings.values.shape
    products = loadings.values[:, :, None] * (loadings.values / uniqueness[:, None])[:, None, :]
    starts = width**2 * np.arange(series + 1)
    table = scipy.sparse.csr_array(
        (products.ravel(), _pairs(loadings.columns, factors).ravel(), starts), shape=(series, factors**2)
    )
    # All days without a gap have the same covariance, which comes first.
    has_gaps = ~sample.seen.all(axis=1)
    seen = np.vstack([np.ones(series), sample.seen[has_gaps]])
    information = (seen @ table).reshape(-1, factors, factors)
    spread = np.linalg.inv(information + np.linalg.inv(covariance))[has_gaps * has_gaps.cumsum()]
    pull = sample.values @ (loadings.dense(factors) / uniqueness[:, None])
    return FactorPath(np.einsum("tab,tb->ta", spread, pull), spread)


def _regressed(
    sample: Sample, path: FactorPath, prior: Loadings, prior_days: float
) -> tuple[Loadings, Floats]:
    """The M step: loadings, and the share of each variance that they leave."""
    columns, factors = prior.columns, path.mean.shape[1]
    used, pairs = columns >= 0, _pairs(columns, factors)
    second = (path.mean[:, :, None] * path.mean[:, None, :] + path.covariance).reshape(len(path.mean), -1)
    gram = np.empty(pairs.shape)
    for last in np.unique(columns[:, -1]):
        group = columns[:, -1] == last
        gram[group] = np.tensordot(sample.seen[:, group].T.astype(float), second[:, pairs[group][0]], 1)
    gram *= used[:, :, None] & used[:, None, :]
    cross = np.take_along_axis(sample.values.T @ path.mean, columns, axis=1) * used
    ridged = gram + prior_days * np.eye(columns.shape[1])
    values = np.linalg.solve(ridged, (cross + prior_days * prior.values)[..., None])[..., 0].astype(float)
    left = (sample.values**2).sum(axis=0) - np.vecdot(values, cross)
    uniqueness = left / np.maximum(sample.seen.sum(axis=0), 1)
    return Loadings(values, columns), uniqueness
