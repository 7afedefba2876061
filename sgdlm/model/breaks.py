"""Telling a lasting change in a series' volatility from chance and from one bad print.

Beside the filter's reading of each series run two rivals: that its scale has risen, and that it has fallen,
by fixed ratios. Page's cumulative sum of log likelihood ratios weighs each against the filter's. One day
can give only so much evidence, so no single error, however large, decides.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import student_log_density

RISE, FALL = 0, 1
_LEAST_RISE = 1 + 1e-9  # The filter has caught up by itself, but the break still counts.


class Rivals(NamedTuple):
    """All are (2, m), for a rise and a fall, over the days since that rival's evidence was last zero."""

    evidence: Floats
    days: Floats
    total: Floats  # of the squared errors
    largest: Floats  # among them

    @staticmethod
    def blank(series: int) -> "Rivals":
        return Rivals(*np.zeros((4, 2, series)))

    def after(
        self, errors: Floats, dof: Floats, telling: Flags, constants: Constants, unit: Floats | float = 1.0
    ) -> "Rivals":
        """From errors (2, m) in units of the filter's scale, where they are `telling`.

        That scale rises during a break. To size one, squares are summed in a fixed `unit`.
        """
        rival = np.array([[constants.rise_ratio], [1 / constants.fall_ratio]]) ** 2
        ratio = student_log_density(errors, rival, dof) - student_log_density(errors, rival**0, dof)
        evidence = self.evidence + np.minimum(ratio, constants.daily_evidence)
        squares = errors**2 * unit
        run = Rivals(evidence, self.days + 1, self.total + squares, np.maximum(self.largest, squares))
        return Rivals(*np.where(telling, np.array(run) * (evidence > 0), self))

    def cleared(self, series: Flags) -> "Rivals":
        return Rivals(*np.array(self) * ~series)

    def variance_changes(self, constants: Constants, variance: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """(m,) each: what a rise and a fall should multiply today's `variance` by; one where there is none.

        The largest error of a rise is left out, as the break itself is often a jump.
        """
        rise = (self.total - self.largest)[RISE] / np.maximum(self.days[RISE] - 1, 1)
        fall = self.total[FALL] / np.maximum(self.days[FALL], 1)
        rise = np.maximum(rise / variance, _LEAST_RISE)
        return (
            np.where(self.evidence[RISE] > constants.rise_evidence, rise, 1),
            np.where(self.evidence[FALL] > constants.fall_evidence, np.minimum(fall, 1), 1),
        )


def undone(earlier: Floats, errors: Floats, scale: Floats, constants: Constants) -> Flags:
    """Whether today's error takes back a large one of the day before, as after a wrong price."""
    large = np.abs(earlier) > constants.print_size * scale
    return large & (np.abs(earlier + errors) < constants.print_tolerance * np.abs(earlier))
