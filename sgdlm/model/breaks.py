"""Telling a lasting change in a series' volatility from chance and from one bad print.

Beside the filter's reading of each series run two rivals: that its scale has risen, and that it has fallen,
by fixed ratios. Page's cumulative sum of log likelihood ratios weighs each against the filter's. One day
can give only so much evidence, so no single error, however large, decides.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Flags, Floats, plain
from sgdlm.model.constants import Constants

RISE, FALL = 0, 1
_LEAST_RISE = 1 + 1e-9  # The filter has caught up by itself, but the break still counts.


class Rivals(NamedTuple):
    """Sums for a rise and for a fall, over the days since that rival's evidence was last zero."""

    sums: Floats  # (4, 2, m) the evidence, the days, the total of the squared errors and the largest of them

    @staticmethod
    def blank(series: int) -> "Rivals":
        return Rivals(np.zeros((4, 2, series)))

    def after(
        self, errors: Floats, dof: Floats, telling: Flags, constants: Constants, unit: Floats | float = 1.0
    ) -> "Rivals":
        """Add a day's errors (2, m), in units of the filter's scale, where they are `telling`.

        That scale rises during a break. To size a rise, its squares are summed in a fixed `unit` (m,).
        """
        ratios = constants.rise_ratio**2.0, constants.fall_ratio**-2.0
        given = (
            plain(self.sums),
            plain(errors),
            np.full(len(dof), unit, float),
            plain(dof),
            plain(telling, bool),
        )
        return Rivals(_after(*given, ratios, float(constants.daily_evidence)))

    def cleared(self, series: Flags) -> "Rivals":
        return Rivals(self.sums * ~series) if np.count_nonzero(series) else self

    def variance_changes(self, constants: Constants, variance: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """(m,) each: what a rise and a fall should multiply today's `variance` by; one where there is none.

        The largest error of a rise is left out, as the break itself is often a jump.
        """
        evidence, days, total, largest = self.sums
        rise = (total[RISE] - largest[RISE]) / np.maximum(days[RISE] - 1, 1)
        fall = total[FALL] / np.maximum(days[FALL], 1)
        rise = np.maximum(rise / variance, _LEAST_RISE)
        return (
            np.where(evidence[RISE] > constants.rise_evidence, rise, 1),
            np.where(evidence[FALL] > constants.fall_evidence, np.minimum(fall, 1), 1),
        )


@compiled
def _after(
    rivals: Floats,
    errors: Floats,
    unit: Floats,
    dof: Floats,
    telling: Flags,
    ratios: tuple[float, float],
    most: float,
) -> Floats:
    """Add a day to the sums of `Rivals`. `ratios` are the rivals' variances over the filter's."""
    assert errors.shape == rivals.shape[1:] == (2, len(dof))
    rivals = rivals.copy()
    evidence, days, total, largest = rivals[0], rivals[1], rivals[2], rivals[3]
    for k, ratio in enumerate(ratios):
        for j in range(len(dof)):
            if not telling[j]:
                continue
            square = errors[k, j] ** 2
            tails = (dof[j] + square) / (dof[j] + square / ratio)  # of two Student-t densities
            evidence[k, j] += min((dof[j] + 1) / 2 * np.log(tails) - np.log(ratio) / 2, most)
            if evidence[k, j] > 0:
                square *= unit[j] if k == RISE else 1.0
                days[k, j], total[k, j] = days[k, j] + 1, total[k, j] + square
                largest[k, j] = max(largest[k, j], square)
            else:
                evidence[k, j] = days[k, j] = total[k, j] = largest[k, j] = 0.0
    return rivals


def undone(earlier: Floats, errors: Floats, scale: Floats, constants: Constants) -> Flags:
    """Whether today's error takes back a large one of the day before, as after a wrong price."""
    large = np.abs(earlier) > constants.print_size * scale
    return large & (np.abs(earlier + errors) < constants.print_tolerance * np.abs(earlier))
