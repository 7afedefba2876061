"""Choosing each series' simultaneous parents from past returns, which may have gaps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.graph import EMPTY

Rule = Literal["correlation", "regression"]

# Series more alike than this are twins. As each other's parents they would make I−Γ nearly singular,
# and as parents of the same child their coefficients could not be told apart.
_TWIN_CORRELATION = 0.97
_TWIN_DAYS = 10
_CLIP = 4.0


class Deviations(NamedTuple):
    """Returns less each series' mean. Gaps are zero, so that they add nothing to sums of products.

    The values are a copy. They are changed in place, since a temporary array costs more than the arithmetic.
    """

    values: Floats  # (days, m)
    seen: Flags  # (days, m)
    days: Floats  # (m,) on how many days each series was seen; at least one
    series: Floats  # (days,) how many were seen on each day; at least one

    @staticmethod
    def of(returns: Floats) -> "Deviations":
        values, (length, width) = np.array(returns, float, order="C"), returns.shape
        seen, days, series = np.empty(values.shape, bool), np.zeros(width), np.empty(length)
        _centre(values, seen, np.zeros(width), days, series)
        return Deviations(values, seen, np.maximum(days, 1), np.maximum(series, 1))


@compiled
def _centre(values: Floats, seen: Flags, mean: Floats, days: Floats, series: Floats) -> None:
    """Centre `values` in place, and fill the other arrays. `mean` and `days` start at zero."""
    for day in range(len(series)):
        count = 0
        for j in range(len(mean)):
            seen[day, j] = known = not np.isnan(values[day, j])
            mean[j] += values[day, j] if known else 0.0
            days[j] += known
            count += known
        series[day] = count
    for j in range(len(mean)):
        mean[j] = mean[j] / days[j] if days[j] else 0.0
    for day in range(len(series)):
        for j in range(len(mean)):
            values[day, j] = values[day, j] - mean[j] if seen[day, j] else 0.0


def centred(returns: Floats) -> Floats:
    """Subtract each column's mean, and set gaps to zero."""
    return Deviations.of(returns).values


def evened(returns: Floats) -> Deviations:
    """Centre the returns, and scale them so that no wild day or series dominates."""
    values, _, days, series = deviations = Deviations.of(returns)
    for lines, counts in (values.T, days), (values, series), (values.T, days):
        size = np.sqrt(np.einsum("ij,ij->i", lines, lines) / counts)
        lines *= 1 / np.where(size > 0, size, 1)[:, None]
        np.clip(values, -_CLIP, _CLIP, out=values)
    return deviations


def without_market(returns: Floats) -> Floats:
    """Return what moves series together beyond the market. Gaps stay NaN."""
    values, seen, _, series = evened(returns)
    market = values.sum(axis=1) / series
    slope = market @ values / np.maximum(np.einsum("t,tj->j", market**2, seen), np.finfo(float).tiny)
    # Subtract the outer product of market and slope, in place.
    values = scipy.linalg.blas.dger(-1, slope, market, a=values.T, overwrite_a=True).T
    values[~seen] = np.nan
    return values


def _to_unit_length(values: Floats) -> Floats:
    """Scale the columns in place, and return their lengths before."""
    lengths = np.sqrt(np.einsum("tj,tj->j", values, values))
    values *= 1 / np.where(lengths > 0, lengths, 1)
    return lengths


@dataclass(frozen=True, eq=False)
class Ranking:
    """How strong each series is as a parent of each other. Tables of parents have a row for each child."""

    returns: Floats  # (days, m)
    rule: Rule
    ridge: float
    standardise: bool  # before the regression, whose coefficients otherwise depend on each series' units
    allowed: Flags  # (m,) who may be a parent; or (m, m), if that depends on the child
    signal: Floats | None = None  # what to rank by, if not the returns themselves

    def choose(self, counts: Integers, kept: Integers, members: Flags, averages: Flags) -> Integers:
        """Choose up to `counts` (m,) more parents for each series, beside those `kept` (m, slots).

        They come strongest first, followed by EMPTY. `averages` (m, a) says which averages are also a
        series' parents, and `members` (a, m) who is in each. Fewer than half of those are chosen, as the
        child could otherwise be worked out from the rest.
        """
        chosen, children = np.full((len(counts), counts.max()), EMPTY), np.flatnonzero(counts)
        if not len(children):
            return chosen
        strength, rows = self._strength[children], np.arange(len(children))
        barred, taken = np.zeros(strength.shape, bool), np.zeros((len(children), len(members)), np.int64)

        def take(parents: Integers) -> None:
            row, parent = rows[parents != EMPTY], parents[parents != EMPTY]
            barred[row] |= self._twins[parent]
            barred[row, parent] = True
            taken[row] += members.T[parent]

        for parents in kept[children].T:
            take(parents)
        for turn in range(chosen.shape[1]):
            full = averages[children] & (2 * (taken + 1) >= members.sum(axis=1))
            for child, average in zip(full.T, members, strict=True):
                barred[child] |= average
            strength[barred] = 0
            best = strength.argmax(axis=1)
            chosen[children, turn] = np.where(
                (strength[rows, best] > 0) & (turn < counts[children]), best, EMPTY
            )
            take(chosen[children, turn])
        return chosen

    def ranks(self, parents: Integers) -> Integers:
        """Count the candidates that are stronger than each of `parents` (m, slots).

        A parent that could not be chosen any more gets 2m, and an EMPTY slot −1.
        """
        own = np.where(parents == EMPTY, 0, np.take_along_axis(self._strength, parents, axis=1))
        stronger = np.empty(parents.shape, np.int64)
        _count_larger(self._strength, np.ascontiguousarray(own), stronger)
        twinned = self._twins[parents[:, :, None], parents[:, None]] & (own[:, None] > own[:, :, None])
        ranks = np.where((own > 0) & ~twinned.any(axis=2), stronger, 2 * len(parents))
        return np.where(parents == EMPTY, -1, ranks)

    @cached_property
    def _strength(self) -> Floats:
        """(m, m), and zero where a series may not be that child's parent. Of twins, only the earlier may."""
        barred = np.triu(self._twins) | ~self.allowed
        values = centred(self.returns if self.signal is None else self.signal)
        lengths = _to_unit_length(values)
        strength = values.T @ values  # Correlations, shrunk towards zero for pairs that share few days.
        if self.rule == "regression":
            strength = self._precision(
                strength if self.standardise else strength * lengths * lengths[:, None]
            )
        np.abs(strength, out=strength)
        strength[barred] = 0
        np.fill_diagonal(strength, 0)
        return strength

    @cached_property
    def _twins(self) -> Flags:
        """(m, m), by the returns' correlation on the days that each pair shares."""
        values, seen, _, _ = Deviations.of(self.returns)
        _to_unit_length(values)
        values, whole = values.astype(np.float32), seen.all(axis=1)
        squared = np.square(values.T @ values)
        if whole.all():
            return squared > _TWIN_CORRELATION**2
        # Only the days with gaps differ from pair to pair.
        days, squares = seen[~whole].astype(np.float32), np.square(values, out=values)
        shared = squares[~whole].T @ days + (whole.astype(np.float32) @ squares)[:, None]
        enough = whole.sum() >= _TWIN_DAYS or days.T @ days >= _TWIN_DAYS - whole.sum()
        return (squared > _TWIN_CORRELATION**2 * shared * shared.T) & enough

    def _precision(self, gram: Floats) -> Floats:
        """Invert `gram` with a ridge. Row j is proportional to the regression of series j on all others."""
        gram[np.diag_indices_from(gram)] += self.ridge * gram.diagonal().mean()
        return np.ascontiguousarray(scipy.linalg.inv(gram, overwrite_a=True))


@compiled
def _count_larger(values: Floats, limits: Floats, counts: Integers) -> None:
    """Count the values in each row that exceed each of the row's `limits`."""
    for row in range(len(values)):
        for k in range(limits.shape[1]):
            count = 0
            for column in range(values.shape[1]):
                count += values[row, column] > limits[row, k]
            counts[row, k] = count
