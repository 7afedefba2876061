"""Choosing each series' simultaneous parents from past returns, which may have gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.linalg

from sgdlm.model.arrays import Flags, Floats

Rule = Literal["correlation", "regression"]

# Series more alike than this are twins. As each other's parents they would make I−Γ nearly singular,
# and as parents of the same child their coefficients could not be told apart.
_TWIN_CORRELATION = 0.97
_TWIN_DAYS = 10


def centred(returns: Floats) -> Floats:
    """Less each column's mean. Gaps become zero, so that they add nothing to sums of products."""
    seen = ~np.isnan(returns)
    mean = np.nansum(returns, axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1)
    return np.where(seen, returns - mean, 0.0)


@dataclass(frozen=True, eq=False)
class Ranking:
    returns: Floats  # (days, m)
    rule: Rule
    ridge: float
    standardise: bool  # before the regression, whose coefficients otherwise depend on each series' units

    def choose(self, child: int, count: int, kept: Sequence[int], allowed: Flags) -> list[int]:
        """`kept`, then the strongest allowed candidates, up to `count` in all."""
        chosen = list(kept)
        if len(chosen) >= count:
            return chosen
        strength = self._strength(child)
        barred = ~allowed | (strength == 0) | (self._twins[child] & (np.arange(len(allowed)) > child))
        barred[[child, *chosen]] = True
        barred |= self._twins[chosen].any(axis=0)
        while len(chosen) < count and not barred.all():
            chosen.append(int(np.where(barred, -1, strength).argmax()))
            barred |= self._twins[chosen[-1]]
            barred[chosen[-1]] = True
        return chosen

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        """Centred columns of unit length, and their lengths before."""
        values = centred(self.returns)
        lengths = np.linalg.norm(values, axis=0)
        return values / np.where(lengths > 0, lengths, 1), lengths

    @cached_property
    def _correlation(self) -> Floats:
        """Shrunk towards zero for pairs that share few days."""
        return self._scaled[0].T @ self._scaled[0]

    @cached_property
    def _twins(self) -> Flags:
        """By the correlation on the days that each pair shares."""
        seen = ~np.isnan(self.returns)
        if seen.all():
            return np.abs(self._correlation) > _TWIN_CORRELATION
        days = seen.astype(np.float32)
        shared = (self._scaled[0] ** 2).astype(np.float32).T @ days
        alike = self._correlation**2 > _TWIN_CORRELATION**2 * shared * shared.T
        return alike & (days.T @ days >= _TWIN_DAYS)

    @cached_property
    def _precision(self) -> Floats:
        """Its row j is proportional to the ridge regression of series j on all others."""
        lengths = np.ones(len(self._correlation)) if self.standardise else self._scaled[1]
        gram = self._correlation * lengths * lengths[:, None]
        gram[np.diag_indices_from(gram)] += self.ridge * gram.diagonal().mean()
        return scipy.linalg.inv(gram, overwrite_a=True)

    def _strength(self, child: int) -> Floats:
        return np.abs((self._correlation if self.rule == "correlation" else self._precision)[child])
