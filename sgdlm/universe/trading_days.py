"""The days on which each series trades, as learnt from the days on which it has, and its gaps among them."""

from typing import NamedTuple

import numpy as np

from sgdlm.io.schema import Status
from sgdlm.io.spacing import BUSINESS_WEEK, weekday_of
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.universe.panel import Close
from sgdlm.universe.screening import Screened

_MEMORY = 0.98  # from move to move, so that a halt or a peg closes no day
_PRIOR_MOVES = 2.0  # on each business day
_OPEN_SHARE = 0.2  # of the moves on its busiest day: a stray print or a holiday opens none
_LATELY = np.timedelta64(14, "D")


class TradingDays(NamedTuple):
    """The last axis is that of the series."""

    moves: Floats  # (7, n) on each day of the week, Monday first, recent ones counting most
    seen: np.ndarray  # (7, n) the time of the last of them
    missed: Integers  # trading days since its last return
    last: np.ndarray  # the time of that return
    price: Floats  # at that time; NaN if not known
    move: Floats  # (2, n) its last return that was not zero, and the size of that in deviations
    stillness: Floats  # the recent share of its returns that were zero while its market traded

    @staticmethod
    def blank(series: int) -> "TradingDays":
        never = np.full(series, "NaT", "datetime64[ns]")
        return TradingDays(
            moves=np.outer(_PRIOR_MOVES * BUSINESS_WEEK, np.ones(series)),
            seen=np.tile(never, (len(BUSINESS_WEEK), 1)),
            missed=np.zeros(series, np.int64),
            last=never,
            price=np.full(series, np.nan),
            move=np.zeros((2, series)),
            stillness=np.zeros(series),
        )

    @property
    def week(self) -> Flags:
        """(7, n) whether it trades on each day of the week."""
        return self.moves >= _OPEN_SHARE * self.moves.max(axis=0)

    def seen_lately(self, time: np.datetime64) -> Flags:
        """(7, n) whether it has moved on each day of the week."""
        return self.seen > time - _LATELY

    def spans(self, close: Close) -> Integers:
        """How many of its trading days each of the day's returns covers."""
        spanning = (close.marks & Status.SPANS_GAP != 0) & ~np.isnan(close.returns)
        return 1 + (self.missed + close.skipped) * spanning

    def with_moves(self, time: np.datetime64, moved: Flags) -> "TradingDays":
        """Only a move shows that a series trades: vendors fill closed days with the last price."""
        moves, seen, day = self.moves * np.where(moved, _MEMORY, 1), self.seen.copy(), weekday_of(time)
        moves[day] += moved
        seen[day, moved] = time
        return self._replace(moves=moves, seen=seen)

    def after(self, close: Close, screened: Screened) -> "TradingDays":
        missing, moved = screened.missing, np.nan_to_num(close.returns) != 0
        idle = missing | screened.filled | screened.closed
        # A holiday is no gap, but a second one without prices is more likely a fault of the feed.
        excused = screened.closed | (screened.holiday & (screened.recent.absent <= 1))
        # A new series' share is a plain mean, until it has as many returns as the memory holds.
        gain = ~idle * np.maximum(1 / (screened.recent.moves + 1), 1 - _MEMORY)
        return self.with_moves(close.time, moved)._replace(
            missed=np.where(idle & ~np.isnat(self.last), self.missed + ~excused + close.skipped, 0),
            last=np.where(missing, self.last, close.time),
            price=np.where(missing, self.price, close.prices),
            move=np.where(moved, [close.returns, screened.recent.size], self.move),
            stillness=self.stillness + gain * (~moved - self.stillness),
        )
