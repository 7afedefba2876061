"""What is remembered of the market itself, whichever model forecasts it."""

from typing import NamedTuple

import numpy as np

from sgdlm.io.schema import Status
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.model.screening import JUMP_SIZE, Screened, Tape, screen
from sgdlm.pipeline.panel import Close

HISTORY_DAYS = 750
# A series missing this long is delisted; one flat this long is no longer anybody's parent.
DORMANT_DAYS = 10
# A series gets forecasts once it has moved this often within the last year.
ENOUGH_MOVES, YEAR = 40, 250


class Record(NamedTuple):
    time: np.datetime64  # of the last close
    series: tuple[str, ...]
    tape: Tape
    history: Singles  # (up to HISTORY_DAYS, n) returns fit to learn from; NaN for the rest
    prices: Floats  # (n,) at the last close; NaN if not known
    predictors: Floats  # (n, others) at the last close
    predictor_squares: Floats  # (n, others) the largest so far, which give the predictors their scale

    @staticmethod
    def blank(predictors: int) -> "Record":
        none = np.empty((0, predictors))
        return Record(
            np.datetime64("NaT", "ns"),
            (),
            Tape.blank(0),
            np.empty((0, 0), np.float32),
            np.empty(0),
            none,
            none,
        )

    def after(self, close: Close, jump_limit: float) -> tuple["Record", Screened]:
        series, tape, history, squares = len(close.series), self.tape, self.history, self.predictor_squares
        if extra := series - len(self.series):
            tape, squares = tape.widened(series), np.pad(squares, ((0, extra), (0, 0)))
            history = np.pad(history, ((0, 0), (0, extra)), constant_values=np.nan)
        screened = screen(tape, close.returns)
        usable = np.where(screened.stale | (screened.tape.size > jump_limit), np.nan, close.returns)
        history = np.concatenate([history[1 - HISTORY_DAYS :], usable[None]], dtype=np.float32)
        squares = np.fmax(squares, close.predictors**2)
        record = Record(
            close.time, close.series, screened.tape, history, close.prices, close.predictors, squares
        )
        return record, screened

    @property
    def usable(self) -> Flags:
        """Whether the last close's return is fit to learn from."""
        return ~np.isnan(self.history[-1])

    @property
    def listed(self) -> Flags:
        return self.tape.absent < DORMANT_DAYS

    @property
    def active(self) -> Flags:
        return self.listed & (self.tape.flat < DORMANT_DAYS) & ~self.tape.duplicate

    def members_after(self, members: Integers, enough: int = ENOUGH_MOVES) -> Integers:
        """Less the delisted, and with those that now have enough history. Never none, once there are some."""
        listed = self.listed
        waiting = np.setdiff1d(np.flatnonzero(listed), members, assume_unique=True)
        moves = np.count_nonzero(np.nan_to_num(self.history[-YEAR:, waiting]), axis=0)
        present = np.union1d(members[listed[members]], waiting[moves >= enough])
        return present if len(present) else members

    def status(self, screened: Screened, members: Integers) -> Integers:
        delisted, waiting = ~self.listed, np.ones(len(self.series), dtype=bool)
        waiting[members] = False
        flags = {
            Status.WARMING_UP: waiting & ~delisted,
            Status.MISSING: screened.missing & ~delisted,
            Status.STALE: screened.stale,
            Status.JUMP: self.tape.size > JUMP_SIZE,
            Status.DELISTED: delisted,
            Status.DUPLICATE: self.tape.duplicate & ~screened.missing,
        }
        return np.sum([flag.value * raised for flag, raised in flags.items()], axis=0)
