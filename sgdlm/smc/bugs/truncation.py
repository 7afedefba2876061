"""Truncated and censored laws, and quantiles. All work on the logarithms of tails, which do not underflow."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from sgdlm.smc.bugs.laws import HUGE, Law, Ordered
from sgdlm.smc.bugs.matrices import only, subset
from sgdlm.smc.bugs.tails import complement

_DIGITS = 1e-12  # A difference of logarithms that is smaller than this, beside them, is mostly rounding.


class Truncated(Law):
    """Both bounds are included."""

    def __init__(self, law: Ordered, low: np.ndarray, high: np.ndarray) -> None:
        self._law = law
        self._low: np.ndarray = np.ceil(low) if law.discrete else low
        self._high: np.ndarray = np.floor(high) if law.discrete else high

    @cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return which tail keeps its digits here, its level at the outer bound, and the log mass within."""
        law, below = self._law, self._low - self._law.discrete
        outer = law.tail(False, below)
        upper = outer > math.log(0.5)
        inner = law.tail(False, self._high)
        if upper.any():
            inner = np.where(upper, law.tail(True, below), inner)
            outer = np.where(upper, law.tail(True, self._high), outer)
        mass = np.where(inner - outer > _DIGITS * (1 - inner), inner + complement(outer - inner), np.nan)
        empty = ((inner == -math.inf) | (below >= self._high)) & ~np.isnan(inner + outer)
        mass = np.where(empty, -math.inf, mass)
        return upper, outer, only(mass >= law.least_level, mass)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        # A plain draw that falls within the bounds is as good, and far cheaper than inverting.
        x = self._law.draw(rng, count)
        if (missed := ~((self._low <= x) & (x <= self._high))).any():
            rest = Truncated(self._law.take(missed), subset(self._low, missed), subset(self._high, missed))
            x[missed] = rest._invert(1 - rng.random(np.count_nonzero(missed)))
        return x

    def _invert(self, share: np.ndarray) -> np.ndarray:
        upper, outer, mass = self._tails
        level = np.minimum(np.logaddexp(outer, only(mass > -math.inf, mass) + np.log(share)), 0)
        return np.clip(
            self._law.inside(_solve(self._law, upper, level, *self.support())), self._low, self._high
        )

    def _within(self, x: np.ndarray) -> np.ndarray:
        density = self._law.log_density(x)
        outside = ((x < self._low) | (x > self._high)) & ~np.isnan(density)
        return only(~np.isnan(self._low) & ~np.isnan(self._high), np.where(outside, -math.inf, density))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        mass = self._tails[2]
        return self._within(x) - only(mass > -1 / _DIGITS, mass)

    def support(self) -> tuple[Any, Any]:
        low, high = self._law.support()
        return np.maximum(low, self._low), np.minimum(high, self._high)


class Censored(Truncated):
    """WinBUGS's I(,): that the node lies within the bounds is an observation, so nothing is normalised."""

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return self._within(x)


class Uncensoring(Law):
    """The proposal for a censored node, which leaves the mass within the bounds as the weight."""

    def __init__(self, prior: Censored) -> None:
        self._prior, self._mass = prior, prior._tails[2]

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        # With no mass the particle is ruled out, not invalid. It needs some value all the same.
        anywhere = np.clip(self._prior.support()[0], -HUGE, HUGE)
        return np.where(self._mass == -math.inf, anywhere, self._prior.draw(rng, count))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._mass == -math.inf, math.inf, self._prior.log_density(x) - self._mass)


def quantile(law: Ordered, share: np.ndarray) -> np.ndarray:
    low, high = law.support()
    valid = ~np.isnan(law.tail(False, np.full(1, math.inf)))
    # Rounding must not carry a discrete law past the value that has just this share.
    eased = np.where(valid & (share > 0) & (share < 1), share * (1 - 2e-15 * law.discrete), np.nan)
    upper = eased > 0.5
    level = np.where(upper, np.log1p(-eased), np.log(eased))
    level = level * np.where(upper, 1 - 1e-14, 1 + 1e-14) if law.discrete else level
    x = _solve(law, upper, level, np.atleast_1d(low), np.atleast_1d(high))
    return only(valid, np.where(share == 0, low, np.where(share == 1, high, x)))


def _solve(law: Ordered, upper: np.ndarray, level: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Find the least x whose tail has reached each particle's level."""
    x = np.full(level.shape, np.nan)
    for side in (False, True):
        if (keep := (upper == side) & ~np.isnan(level)).any():
            x[keep] = law.take(keep).invert(side, level[keep])
        if (keep := keep & np.isnan(x)).any():
            x[keep] = _search(law.take(keep), side, level[keep], subset(low, keep), subset(high, keep))
    return x


def _search(law: Ordered, upper: bool, level: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Bisect whole numbers: the values themselves, or else the places of floats in their order."""
    if law.discrete:
        left, right = (np.clip(end, -(2**53), 2**53).astype(np.int64) for end in (low - 1, high))
    else:
        left, right = (_ordered(np.clip(end, -HUGE, HUGE).view(np.int64)) for end in (low, high))
    start, lost = left, np.zeros(level.shape, bool)
    while (unsettled := left + 1 < right).any():
        middle = (left >> 1) + (right >> 1) + (left & right & 1)
        if law.discrete:  # Counts lie near their lower bound, so gallop out from it.
            middle = np.minimum(middle, 2 * left - start + 1)
        found = law.tail(upper, middle.astype(float) if law.discrete else _ordered(middle).view(float))
        reached = found <= level if upper else found >= level
        lost |= unsettled & np.isnan(found)
        left = np.where(unsettled & ~reached, middle, left)
        right = np.where(unsettled & reached, middle, right)
    x = only(right < 2**53, right.astype(float)) if law.discrete else _ordered(right).view(float)
    return np.where(lost, np.nan, x)


def _ordered(bits: np.ndarray) -> np.ndarray:
    """Map floats' bits to integers in the floats' order. The map is its own inverse."""
    return bits ^ ((bits >> 63) & (2**63 - 1))
