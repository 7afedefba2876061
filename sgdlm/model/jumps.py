"""After a jump, forecast from all its readings until the next prices decide between them.

It may have been a wrong price, which a later one undoes; the start of a wilder regime; or one piece of news.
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
_LONGEST_MISPRINT, _LATE_SHARE = 5, 0.1  # moves, and the chance of each later one beside the first's
_SLACK = 0.05  # A follower's error, for one, is not undone exactly.


class OwnErrors(NamedTuple):
    """What factors and parents leave of a day's returns. Each is (m,)."""

    values: Floats
    log_density: Floats  # of those, with the taper's tails
    spread: Floats  # their squared scale
    dof: Floats
    inflation: Floats | float  # their variance over their squared scale


class Doubts(NamedTuple):
    jump: Floats  # (m,) that may yet be undone
    moves: Floats  # (m,) since then
    chance: Floats  # (m,) of a new regime
    variance: Floats  # (m,) that it adds
    undone: float  # of the market's jumps so far, recent ones counting most
    jumps: float

    @staticmethod
    def blank(series: int, constants: Constants) -> "Doubts":
        zeros, jumps = np.zeros(series), constants.prior_jumps
        return Doubts(zeros, zeros, zeros, zeros, constants.misprint_chance * jumps, jumps)

    @property
    def misprint_chance(self) -> float:
        return self.undone / self.jumps

    @property
    def reversal(self) -> Floats:
        """(m,) what would undo the last move, if it was a jump. Later reversals are too rare to forecast."""
        return -self.jump * (self.moves == 0)

    def only(self, kept: Flags) -> "Doubts":
        jump, moves, chance, variance = (each * kept for each in self[:4])
        return Doubts(jump, moves, chance, variance, self.undone, self.jumps)

    def decided(self, wrong: Flags, real: Flags) -> "Doubts":
        """Rule out a regime where the last jump is `wrong`, and its reversal where it is `real`."""
        kept = ~(wrong & (self.reversal != 0))
        moves = self.moves + (real & (self.reversal != 0))
        return self._replace(moves=moves, variance=self.variance * kept)

    def log_ratio(self, errors: OwnErrors, scored: Flags) -> tuple[float, Flags]:
        """Return what the doubts add to the `scored` errors' log density, and which jumps (m,) are undone.

        Those must be scored without their reversal, since the filter's far tail is no measure for them.
        """
        rows, undone = scored & (self.chance > 0), np.zeros(len(scored), dtype=bool)
        if not rows.any():
            return 0.0, undone
        readings = self._log_readings(errors, rows, self.reversal != 0, 0.0)
        undone[rows] = readings.argmax(axis=0) == 0
        beside = np.where(undone[rows], readings[0] - np.log(self.misprint_chance), 0)
        return float((np.logaddexp.reduce(readings) - beside).sum()), undone

    def after(self, errors: OwnErrors, moved: Flags, learnt: Floats, constants: Constants) -> "Doubts":
        """Weigh the readings by the series that `moved`. `learnt` (m,) are the new noise variances."""
        squares, noise = errors.values**2, errors.spread * errors.inflation
        # A large move in a regime that foresaw it is no new jump.
        jumped = moved & (squares > constants.doubt_size**2 * np.maximum(noise, self.variance))
        if not np.count_nonzero(jumped | (self.chance > 0) | (self.jump != 0)):
            return self
        jump, chance, variance = self.jump.copy(), self.chance.copy(), self.variance.copy()
        moves = self.moves + moved
        rows, fresh = moved & ((chance > 0) | (jump != 0)), moved & (self.reversal != 0)
        readings = self._log_readings(errors, rows, np.where(fresh, 1, _LATE_SHARE) * (jump != 0), _SLACK)
        misprint = np.zeros(len(jump))
        misprint[rows], chance[rows], _ = np.exp(readings - np.logaddexp.reduce(readings))
        variance[rows] += _REGIME_GAIN * (squares - noise - variance)[rows]
        kept = _JUMP_MEMORY ** (settled := np.count_nonzero(fresh))

        jump[(misprint >= 0.5) | (moves >= _LONGEST_MISPRINT)] = 0
        jumped &= misprint < 0.5
        jump[jumped], moves[jumped], chance[jumped] = errors.values[jumped], 0, constants.regime_chance
        variance[jumped] = constants.regime_share**2 * squares[jumped]
        # Once the filter has found the break, or the regime is no wilder, nothing is left to add.
        wilder = (chance > _LEAST_CHANCE) & (variance > 2 * learnt * errors.inflation) & (misprint < 0.5)
        wilder |= (jump != 0) & (moves == 0)
        counts = kept * self.undone + misprint[fresh].sum(), kept * self.jumps + settled
        return Doubts(jump, moves * (jump != 0), chance * wilder, variance * wilder, *counts)

    def _log_readings(self, errors: OwnErrors, rows: Flags, due: Floats | Flags, slack: float) -> Floats:
        """Return (3, rows) the logs of chance times likelihood, for a wrong price, a new regime and neither.

        They are relative to the filter's own density, so their sum is what the doubt multiplies that by.
        The share `due` (m,) of wrong prices is undone today, but for the `slack` share of the jump.
        """
        values, spread, jump = errors.values[rows], errors.spread[rows], self.jump[rows]
        misprint, regime = self.misprint_chance * due[rows], self.chance[rows]
        spreads = spread + np.array([(slack * jump) ** 2, (self.variance / errors.inflation)[rows]])
        densities = student_log_density(np.array([values + jump, values]), spreads, errors.dof[rows])
        with np.errstate(divide="ignore"):
            odds = np.log([misprint, (1 - misprint) * regime, (1 - misprint) * (1 - regime)])
        odds[:2] += densities - errors.log_density[rows]
        return odds
