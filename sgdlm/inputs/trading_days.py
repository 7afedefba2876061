"""The days on which each series trades, as learnt from the days on which it has, and its gaps among them."""

from typing import NamedTuple

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.inputs.panel import Close
from sgdlm.inputs.screening import Screened
from sgdlm.inputs.spacing import BUSINESS_WEEK, weekday_of
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags, Floats, Integers

_WEEK = 7
_MEMORY = 0.98  # from move to move, so that a halt or a peg closes no day
_PRIOR_MOVES = 2.0  # on each business day
_OPEN_SHARE = 0.2  # of the moves on its busiest day: a stray print or a holiday opens none
_LATELY = np.timedelta64(14, "D")
_SPANS_GAP = Status.SPANS_GAP.value  # NumPy is slow to take a flag for a number.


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
            seen=np.tile(never, (_WEEK, 1)),
            missed=np.zeros(series, np.int64),
            last=never,
            price=np.full(series, np.nan),
            move=np.zeros((2, series)),
            stillness=np.zeros(series),
        )

    def open_on(self, times: np.ndarray | np.datetime64) -> Flags:
        """Return whether each series (..., n) trades on those days of the week. All do on an unknown day."""
        weekdays, count = weekday_of(times), self.moves.shape[1]
        is_open = np.empty((weekdays.size, count), dtype=bool)
        _mark_open(self.moves, weekdays.ravel(), times.ravel(), is_open)
        return is_open.reshape(*weekdays.shape, count)

    def market_week(self, time: np.datetime64, listed: Flags, absent: Integers) -> Flags:
        """Return the days (7,) on which some `listed` series is expected to trade after `time`."""
        due = np.zeros(_WEEK, dtype=bool)
        _mark_due(self.moves, self.seen, time, listed, absent, BUSINESS_WEEK, due)
        return due

    def spans(self, close: Close) -> Integers:
        """Count the trading days that each of the day's returns covers."""
        spanning = (close.marks & _SPANS_GAP != 0) & ~np.isnan(close.observed)
        return 1 + (self.missed + close.skipped) * spanning

    def with_moves(self, time: np.datetime64, moved: Flags) -> "TradingDays":
        """Count a trading day for the series that `moved`. Vendors fill closed days with the last price."""
        moves, seen = self.moves.copy(), self.seen.copy()
        _count_moves(moves, seen, weekday_of(time), time, moved)
        return self._replace(moves=moves, seen=seen)

    def _traded_early(self, time: np.datetime64) -> Flags:
        """Flag the series that had a price yesterday, out of turn, as a weekly one does before a holiday."""
        yesterday = time - np.timedelta64(1, "D")
        return (
            (self.seen[weekday_of(yesterday)] == yesterday)
            & ~self.open_on(yesterday)
            & (self.moves.argmax(axis=0) == weekday_of(time))
            & (2 * self.moves.max(axis=0) > self.moves.sum(axis=0))
        )

    def after(self, close: Close, screened: Screened) -> "TradingDays":
        missing, recent, returns = screened.missing, screened.recent, close.observed.copy()
        idle = missing | screened.filled | screened.closed
        # A holiday is no gap, but a second one without prices is more likely a fault of the feed.
        excused = screened.closed | (recent.absent <= 1) if screened.holiday else screened.closed
        excused = excused | self._traded_early(close.time) if np.count_nonzero(missing) else excused
        missed, move, stillness = self.missed.copy(), self.move.copy(), self.stillness.copy()
        _count_gaps(missed, self.last, idle, excused, close.skipped)
        _remember_moves(move, stillness, returns, recent.size, recent.moves, idle)
        last, price = np.where(missing, self.last, close.time), np.where(missing, self.price, close.prices)
        days = self.with_moves(close.time, np.abs(returns) > 0)
        return TradingDays(days.moves, days.seen, missed, last, price, move, stillness)


@compiled
def _trades_on(moves: Floats, weekday: int, series: int) -> bool:
    busiest = 0.0
    for day in range(_WEEK):
        busiest = max(busiest, moves[day, series])
    return moves[weekday, series] >= _OPEN_SHARE * busiest


# These loops change their first arguments, or fill in their last.


@compiled
def _mark_open(moves: Floats, weekdays: Integers, times: np.ndarray, is_open: Flags) -> None:
    for step in range(len(times)):
        for j in range(moves.shape[1]):
            is_open[step, j] = np.isnat(times[step]) or _trades_on(moves, weekdays[step], j)


@compiled
def _mark_due(
    moves: Floats,
    seen: np.ndarray,
    time: np.datetime64,
    listed: Flags,
    absent: Integers,
    business: Flags,
    due: Flags,
) -> None:
    for day in range(_WEEK):
        for j in range(len(listed)):
            # Expecting a weekend row that never comes would leave a Friday's stocks without any risk.
            lately = seen[day, j] > time - _LATELY and absent[j] <= 1
            if (business[day] or lately) and listed[j] and _trades_on(moves, day, j):
                due[day] = True
                break


@compiled
def _count_moves(moves: Floats, seen: np.ndarray, weekday: int, time: np.datetime64, moved: Flags) -> None:
    for j in range(len(moved)):
        if moved[j]:
            for day in range(_WEEK):
                moves[day, j] *= _MEMORY
            moves[weekday, j] += 1
            seen[weekday, j] = time


@compiled
def _count_gaps(missed: Integers, last: np.ndarray, idle: Flags, excused: Flags, skipped: int) -> None:
    for j in range(len(missed)):
        if idle[j] and not np.isnat(last[j]):
            missed[j] += skipped + (0 if excused[j] else 1)
        else:
            missed[j] = 0


@compiled
def _remember_moves(
    move: Floats, stillness: Floats, returns: Floats, size: Floats, count: Integers, idle: Flags
) -> None:
    for j in range(len(returns)):
        moved = abs(returns[j]) > 0
        if moved:
            move[0, j], move[1, j] = returns[j], size[j]
        if not idle[j]:
            # A new series' share is a plain mean, until it has as many returns as the memory holds.
            gain = max(1 / (count[j] + 1), 1 - _MEMORY)
            stillness[j] += gain * ((0.0 if moved else 1.0) - stillness[j])
