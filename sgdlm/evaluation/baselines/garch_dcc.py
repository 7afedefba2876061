"""GARCH margins, dynamic correlations and a t copula, kept in step as series come and go."""

from typing import NamedTuple

import numpy as np

from sgdlm.errors import warn
from sgdlm.evaluation.baselines.copula import Copula, with_tails
from sgdlm.evaluation.baselines.dcc import RETARGET_DAYS, TARGET_DAYS, Dcc
from sgdlm.evaluation.baselines.garch import Garch
from sgdlm.evaluation.baselines.student import Student
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import day_of
from sgdlm.model.arrays import Floats, Integers, Singles
from sgdlm.wording import listing

# The copula takes whichever has scored best lately. The first serves until there are scores.
COPULA_DOFS = (12.0, 4.0, 6.0, 8.0, 16.0, 24.0, 32.0, 64.0)
_SCORE_MEMORY = 0.998


class GarchDcc(NamedTuple):
    margins: Garch
    dependence: Dcc
    copula_scores: Floats  # (COPULA_DOFS,) weighted sums of past one-step log densities

    @staticmethod
    def first(past: Floats, history: MarketHistory, members: Integers) -> "GarchDcc":
        """Fit the model to the training days' returns (days, n)."""
        none = np.full(past[-TARGET_DAYS:].shape, np.nan, np.float32)
        margins, residuals = _refitted(Garch.unfitted(past), none, history, members)
        return GarchDcc(margins, Dcc.of(residuals, members), np.zeros(len(COPULA_DOFS)))

    def predictive(self, members: Integers) -> Copula:
        dof = COPULA_DOFS[self.copula_scores.argmax()]
        scores = Student(np.zeros(len(members)), self.dependence.correlation, dof)
        return Copula(self.margins.parameters[:, members], self.margins.variance[members], scores)

    def after(
        self, returns: Floats, forecast: Copula, history: MarketHistory, before: Integers, members: Integers
    ) -> "GarchDcc":
        """Learn from the returns (n,), NaN where unfit, given `predictive(before)` and the new history."""
        telling = (history.usable & ~history.recent.duplicate)[before]
        scores = [forecast.log_copula(returns[before], telling, dof) for dof in COPULA_DOFS]
        margins = self.margins.widened(len(returns))
        dependence = self.dependence.after(
            _common_tails(returns / margins.variance**0.5, margins.dof), before
        )
        margins, residuals = _refitted(margins.after(returns), dependence.residuals, history, members)
        changed = residuals is not dependence.residuals or not np.array_equal(before, members)
        if changed or dependence.age >= RETARGET_DAYS:
            dependence = Dcc.of(residuals, members)
        return GarchDcc(margins, dependence, _SCORE_MEMORY * self.copula_scores + scores)


def _refitted(
    margins: Garch, residuals: Singles, history: MarketHistory, members: Integers
) -> tuple[Garch, Singles]:
    """Refit the margins that are due, and update the residuals. If none is due, they are the same array."""
    margins, standardised, failed = margins.refitted(members, history.time)
    if failed:
        warn(
            f"garch-dcc: on {day_of(history.time)} no sound fit was found for "
            f"{listing([history.series[at] for at in failed])}, as happens when a series seldom moves. "
            "Typical parameters serve until the next fit."
        )
    residuals = residuals.copy() if standardised else residuals
    for series, values in standardised.items():
        residuals[:, series] = _common_tails(values[-len(residuals) :], margins.dof[series])
    return margins, residuals


def _common_tails(standardised: Floats, dof: Floats) -> Floats:
    """Give residuals a typical copula's tails and variance one, so that no single outlier decides C."""
    common = COPULA_DOFS[0]
    return with_tails(standardised * np.sqrt(dof / (dof - 2)), dof, common) * np.sqrt((common - 2) / common)
