"""Choosing each series' simultaneous parents from past returns, which may have gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.linalg

from sgdlm.model.arrays import Flags, Floats, Integers

Rule = Literal["correlation", "regression"]

# Series more alike than this are twins. As each other's parents they would make I−Γ nearly singular,
# and as parents of the same child their coefficients could not be told apart.
_TWIN_CORRELATION = 0.97
_TWIN_DAYS = 10
_CLIP = 4.0


def centred(returns: Floats) -> Floats:
    """Less each column's mean. Gaps become zero, so that they add nothing to sums of products."""
    seen = ~np.isnan(returns)
    mean = np.nansum(returns, axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1)
    return np.where(seen, returns - mean, 0.0)


def evened(returns: Floats) -> Floats:
    """Centred, and scaled so that no wild day or series dominates. Gaps stay NaN."""
    seen, values = ~np.isnan(returns), centred(returns)
    for axis in (0, 1, 0):
        size = np.sqrt((values**2).sum(axis, keepdims=True) / np.maximum(seen.sum(axis, keepdims=True), 1))
        values = np.clip(values / np.where(size > 0, size, 1), -_CLIP, _CLIP)
    return np.where(seen, values, np.nan)


def without_market(returns: Floats) -> Floats:
    """What moves series together beyond the market. Gaps stay NaN."""
    seen, values = ~np.isnan(returns), np.nan_to_num(evened(returns))
    market = values.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    slope = market @ values / np.maximum(market**2 @ seen, np.finfo(float).tiny)
    return np.where(seen, values - np.outer(market, slope), np.nan)


def _unit_columns(returns: Floats) -> tuple[Floats, Floats]:
    """Centred columns of unit length, and their lengths before."""
    values = centred(returns)
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, 1), lengths


@dataclass(frozen=True, eq=False)
class Ranking:
    returns: Floats  # (days, m)
    rule: Rule
    ridge: float
    standardise: bool  # before the regression, whose coefficients otherwise depend on each series' units
    signal: Floats | None = None  # what to rank by, if not the returns themselves

    def choose(
        self,
        child: int,
        count: int,
        kept: Sequence[int],
        allowed: Flags,
        averages: Sequence[Flags] | Flags = (),
    ) -> list[int]:
        """`kept`, then the strongest allowed candidates, up to `count` in all.

        `averages` are the members of each average that is also a parent. Fewer than half of them are chosen,
        as the child could otherwise be worked out from the rest.
        """
        chosen = list(kept)
        if len(chosen) >= count:
            return chosen
        strength = self._candidates(child, allowed)
        strength[chosen] = strength[self._twins[chosen].any(axis=0)] = 0
        while len(chosen) < count:
            for members in averages:
                if 2 * (members[chosen].sum() + 1) >= members.sum():
                    strength[members] = 0
            if not strength.any():
                break
            chosen.append(int(strength.argmax()))
            strength[chosen[-1]] = strength[self._twins[chosen[-1]]] = 0
        return chosen

    def ranks(self, child: int, parents: Integers, allowed: Flags) -> Integers:
        """How many candidates are stronger than each of `parents`; all, if it is none any more."""
        strength = self._candidates(child, allowed)
        stronger = (strength > strength[parents, None]).sum(axis=1)
        twinned = (self._twins[parents][:, parents] & (strength[parents] > strength[parents, None])).any(
            axis=1
        )
        return np.where((strength[parents] > 0) & ~twinned, stronger, 2 * len(strength))

    def _candidates(self, child: int, allowed: Flags) -> Floats:
        """Each series' strength as a parent; zero if it may not be one."""
        strength = (
            np.abs((self._correlation if self.rule == "correlation" else self._precision)[child]) * allowed
        )
        strength[child:][self._twins[child, child:]] = strength[child] = 0
        return strength

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        return _unit_columns(self.returns if self.signal is None else self.signal)

    @cached_property
    def _correlation(self) -> Floats:
        """Shrunk towards zero for pairs that share few days."""
        return self._scaled[0].T @ self._scaled[0]

    @cached_property
    def _twins(self) -> Flags:
        """By the returns' correlation on the days that each pair shares."""
        seen, values = ~np.isnan(self.returns), _unit_columns(self.returns)[0].astype(np.float32)
        squared = (values.T @ values) ** 2
        if seen.all():
            return squared > _TWIN_CORRELATION**2
        days = seen.astype(np.float32)
        shared = (values**2).T @ days
        return (squared > _TWIN_CORRELATION**2 * shared * shared.T) & (days.T @ days >= _TWIN_DAYS)

    @cached_property
    def _precision(self) -> Floats:
        """Its row j is proportional to the ridge regression of series j on all others."""
        lengths = np.ones(len(self._correlation)) if self.standardise else self._scaled[1]
        gram = self._correlation * lengths * lengths[:, None]
        gram[np.diag_indices_from(gram)] += self.ridge * gram.diagonal().mean()
        return scipy.linalg.inv(gram, overwrite_a=True)
