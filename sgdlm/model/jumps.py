"""After a jump, forecast from all its readings until the next prices decide between them.

It may have been a wrong price, which the next one undoes; the start of a wilder regime; or one piece of news.
Each next move weighs these by Bayes' rule, as in West and Harrison's multiprocess models. A regime's noise
is added to the series' return, outside the SGDLM, so that the doubt does not spread to its children.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import student_log_density

_LEAST_CHANCE = 0.005  # It would show in no stored quantile.
_REGIME_GAIN = 0.3  # of a squared error, on the regime's variance
_JUMP_MEMORY = 0.99


class OwnErrors(NamedTuple):
    """What factors and parents leave of a day's returns. Each is (m,)."""

    values: Floats
    log_density: Floats  # of those, with the taper's tails
    spread: Floats  # their squared scale
    dof: Floats
    inflation: float  # their variance over their squared scale


class Doubts(NamedTuple):
    reversal: Floats  # (m,) that would undo the last move, if it was a jump
    chance: Floats  # (m,) of a new regime
    variance: Floats  # (m,) that it adds
    undone: float  # of the market's jumps so far, recent ones counting most
    jumps: float

    @staticmethod
    def blank(series: int, constants: Constants) -> "Doubts":
        zeros, jumps = np.zeros(series), constants.prior_jumps
        return Doubts(zeros, zeros, zeros, constants.misprint_chance * jumps, jumps)

    @property
    def misprint_chance(self) -> float:
        return self.undone / self.jumps

    def only(self, kept: Flags) -> "Doubts":
        return Doubts(self.reversal * kept, self.chance * kept, self.variance * kept, self.undone, self.jumps)

    def log_ratio(self, errors: OwnErrors, scored: Flags) -> tuple[float, Flags]:
        """Return what the doubts add to the `scored` errors' log density, and which jumps (m,) are undone.

        Those must be scored without their reversal, since the filter's far tail is no measure for them.
        """
        rows, undone = scored & (self.chance > 0), np.zeros(len(scored), dtype=bool)
        if not rows.any():
            return 0.0, undone
        readings = self._log_readings(errors, rows)
        undone[rows] = readings.argmax(axis=0) == 0
        beside = np.where(undone[rows], readings[0] - np.log(self.misprint_chance), 0)
        return float((np.logaddexp.reduce(readings) - beside).sum()), undone

    def after(self, errors: OwnErrors, moved: Flags, learnt: Floats, constants: Constants) -> "Doubts":
        """Weigh the readings by the series that `moved`. `learnt` (m,) are the new noise variances."""
        squares, noise = errors.values**2, errors.spread * errors.inflation
        # A large move in a regime that foresaw it is no new jump.
        jumped = moved & (squares > constants.doubt_size**2 * np.maximum(noise, self.variance))
        if not np.count_nonzero(jumped) and not np.count_nonzero(self.chance):
            return self
        reversal, chance, variance = self.reversal * ~moved, self.chance.copy(), self.variance.copy()
        rows = moved & (chance > 0)
        readings = self._log_readings(errors, rows)
        misprint, chance[rows], _ = np.exp(readings - np.logaddexp.reduce(readings))
        variance[rows] += _REGIME_GAIN * (squares - noise - variance)[rows]
        kept = _JUMP_MEMORY ** (settled := np.count_nonzero(self.reversal[rows]))

        jumped[rows] &= misprint < 0.5
        reversal[jumped], chance[jumped] = -errors.values[jumped], constants.regime_chance
        variance[jumped] = constants.regime_share**2 * squares[jumped]
        after = Doubts(
            reversal, chance, variance, kept * self.undone + misprint.sum(), kept * self.jumps + settled
        )
        # Once the filter has found the break, or the regime is no wilder, nothing is left to add.
        return after.only(
            (reversal != 0) | ((chance > _LEAST_CHANCE) & (variance > 2 * learnt * errors.inflation))
        )

    def _log_readings(self, errors: OwnErrors, rows: Flags) -> Floats:
        """Return (3, rows) the logs of chance times likelihood, for a wrong price, a new regime and neither.

        They are relative to the filter's own density, so their sum is what the doubt multiplies that by.
        """
        values, spread, reversal = errors.values[rows], errors.spread[rows], self.reversal[rows]
        misprint, regime = self.misprint_chance * (reversal != 0), self.chance[rows]
        spreads = np.array([spread, spread + self.variance[rows] / errors.inflation])
        densities = student_log_density(np.array([values - reversal, values]), spreads, errors.dof[rows])
        with np.errstate(divide="ignore"):
            odds = np.log([misprint, (1 - misprint) * regime, (1 - misprint) * (1 - regime)])
        odds[:2] += densities - errors.log_density[rows]
        return odds
