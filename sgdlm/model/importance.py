"""Step D: what is kept of an importance sample.

A draw from the naive posterior is λ = g/s and θ = m + Lz/√g, with g ~ Gamma(n/2, n/2), z standard normal
and LL′ = C. Its weight is w = |det(I−Γ)| relative to a reference. The variational fit needs only weighted
means of log g and of vv′, where v = (√g, z). All are near one in size, whatever the data's scale.

Engines sum those over fixed blocks of draws and add the blocks in fixed point. Integer addition is
associative, so the totals do not depend on how blocks were shared among threads, devices or workers.

The unweighted means are known exactly, so engines sum with w − 1 in place of w and the known part is added
afterwards. This control variate has the paper's limit, and about a quarter of its variance on stock returns.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Floats, Integers, plain
from sgdlm.model.stacks import series_first

BLOCK = 128
FIXED_POINT = 2.0**24
# Engines clip log w here, so that even a badly chosen reference gives finite sums.
LOG_WEIGHT_CAP = 12.0
# Fixed point holds the sums well if the largest log w lies between these.
_WELL_SCALED = (-3.0, 6.0)


class Tally(IntEnum):
    """What is recorded of each block's weights."""

    DRAWS = 0
    WEIGHT = 1
    SQUARED_WEIGHT = 2
    WEIGHTED_LOG_WEIGHT = 3
    FLIPS = 4
    FLIPPED_WEIGHT = 5
    LARGEST_LOG_WEIGHT = 6


class Reference(NamedTuple):
    """The determinant that has weight one."""

    log_det: float
    sign: float
    control: float = 1.0  # subtracted from each weight in the moment sums


def moment_count(states: int) -> int:
    """The lower triangle of vv′ by rows, then log g."""
    return (states + 1) * (states + 2) // 2 + 1


@dataclass(frozen=True, eq=False)
class ImportanceSums:
    moments: Integers  # (m, moment_count(p)), in fixed point
    tallies: Floats  # (blocks, len(Tally)), in the order of the draws
    reference: Reference

    @staticmethod
    def pool(*parts: "ImportanceSums") -> "ImportanceSums":
        moments = np.sum([part.moments for part in parts], axis=0)
        return ImportanceSums(moments, np.concatenate([part.tallies for part in parts]), parts[0].reference)

    def total(self, tally: Tally) -> float:
        return self._totals[tally]

    @cached_property
    def _totals(self) -> list[float]:
        return self.tallies.T.copy().sum(axis=1).tolist()

    def better_reference(self) -> Reference | None:
        """A reference with which to draw again, if the weights were too large or small for fixed point."""
        largest = float(self.tallies[:, Tally.LARGEST_LOG_WEIGHT].max())
        if _WELL_SCALED[0] < largest < _WELL_SCALED[1]:
            return None
        return Reference(self.reference.log_det + largest, self.reference.sign, control=0.0)

    @property
    def ess(self) -> float:
        return self.total(Tally.WEIGHT) ** 2 / self.total(Tally.SQUARED_WEIGHT)

    @property
    def entropy(self) -> float:
        """The paper's H = Σ α log(Nα), for normalised weights α."""
        weight = self.total(Tally.WEIGHT)
        entropy = self.total(Tally.WEIGHTED_LOG_WEIGHT) / weight + np.log(self.total(Tally.DRAWS) / weight)
        return max(float(entropy), 0.0)

    @property
    def sign_flips(self) -> float:
        return self.total(Tally.FLIPS) / self.total(Tally.DRAWS)

    def log_mean_absolute_det(self, log_det: float) -> float:
        """log E|det| from the exact log|E det|: only the draws of the other sign need estimating."""
        flipped = self.total(Tally.FLIPPED_WEIGHT) / self.total(Tally.DRAWS)
        if flipped == 0:
            return log_det
        return float(np.logaddexp(log_det, self.reference.log_det + np.log(2 * flipped)))

    def means(self, dof: Floats, states: int) -> tuple[Floats, Floats, Floats]:
        """Return weighted means of g (m,), of log g (m,) and of vv′/E[g] (m, p + 1, p + 1).

        `dof` is the naive posterior's.
        """
        weight, moments = self.total(Tally.WEIGHT), plain(self.moments, np.int64)
        known = self.reference.control * self.total(Tally.DRAWS) / weight
        unit = 1 / (FIXED_POINT * weight)
        second = _unpack(moments, states + 1, unit, known)
        log_precision = moments[:, -1] * unit + known * (digamma(dof / 2) - np.log(dof / 2))
        return moments[:, 0] * unit + known, log_precision, series_first(second)


@compiled
def _unpack(moments: Integers, size: int, unit: float, diagonal: float) -> Floats:
    """Return symmetric matrices (size, size, m) from their lower triangles, with `diagonal` added.

    Each is divided by its first entry.
    """
    assert moments.shape[1] > size * (size + 1) // 2
    series = len(moments)
    matrices, inverse = np.empty((size, size, series)), np.empty(series)
    for j in range(series):  # The moments are not in the cache yet, so they are read in their own order.
        inverse[j], cell = 1 / (moments[j, 0] * unit + diagonal), np.uintp(0)
        for a in range(size):
            for b in range(a + 1):
                matrices[a, b, j] = moments[j, cell]
                cell += np.uintp(1)
    for a in range(size):
        for b in range(a):
            for j in range(series):
                matrices[a, b, j] = matrices[b, a, j] = matrices[a, b, j] * unit * inverse[j]
        for j in range(series):
            matrices[a, a, j] = (matrices[a, a, j] * unit + diagonal) * inverse[j]
    return matrices
