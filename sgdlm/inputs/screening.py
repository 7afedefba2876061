"""Telling market moves from faults in the data, using only the past and the day itself."""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from sgdlm.compiling import compiled
from sgdlm.inputs.splits import median, suspected_splits
from sgdlm.model.arrays import Flags, Floats, Integers

STALE_DAYS = 5  # of zero returns in a row
JUMP_SIZE = 15.0  # in recent standard deviations, on a day when the other series move as usual
_FLAT_SHARE = 0.8  # of series with a zero return: a holiday that the vendor filled in
_MARKET_SHARE, _CHANCE = 0.25, 1e-5  # fewer are a market's holiday, if chance would not leave them all flat
_UNSEEN_STILLNESS = 0.01  # added to each series' share of zero returns, which its short past may miss
_CROSS_SECTION = 5  # series, below which the others say too little about a day
_VARIANCE_MEMORY = 0.97
_SETTLING_MOVES = 20
# No rational combination of these is zero, so equal weighted sums mean equal returns.
_FINGERPRINT = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0])
_ROUNDING = 1e-11  # of such a sum, relative to the returns' sizes


class RecentReturns(NamedTuple):
    """What is remembered of each series' recent returns."""

    returns: Floats  # (5, series), the latest last
    absent: Integers  # of its trading days in a row without a return, on which others had one
    flat: Integers  # zero returns in a row
    moves: Integers  # non-zero returns so far
    variance: Floats  # of those, recent ones counting most and jumps clipped
    size: Floats  # of the latest return, in standard deviations
    duplicate: Flags  # its latest returns equal those of a series before it

    @staticmethod
    def blank(series: int) -> "RecentReturns":
        counts = np.zeros((3, series), dtype=np.int64)
        returns = np.full((len(_FINGERPRINT), series), np.nan)
        return RecentReturns(
            returns, counts[0], counts[1], counts[2], np.zeros(series), np.zeros(series), counts[0] > 0
        )

    def sizes_of(self, moves: Floats) -> Floats:
        """Measure `moves` (n,) in each series' own deviations; zero while those are unsettled."""
        judged = (self.moves >= _SETTLING_MOVES) & ~np.isnan(moves)
        return np.divide(np.abs(moves), np.sqrt(self.variance), out=np.zeros(len(moves)), where=judged)


class Expected(NamedTuple):
    """What the series' own trading days say of a day."""

    open: Flags  # it trades on this day of the week
    due: Flags  # and is not delisted
    spans: Integers  # the trading days that its return covers
    move: Floats  # (2, n) its last return that was not zero, and the size of that
    stillness: Floats  # the usual share of its returns that are zero


class Screened(NamedTuple):
    recent: RecentReturns
    missing: Flags
    stale: Flags
    filled: Flags  # stale, since its market seems to have had a holiday
    closed: Flags  # missing or stale, on a day of the week on which it does not trade
    holiday: bool  # most series that were due have no price, or an unchanged one
    spans: Integers
    splits: dict[int, str]  # the ratios that moves fit
    returns: Floats  # the day's, as they were given
    log_slopes: Floats  # of what the filter sees, by what the input holds
    steps: Flags  # levels that are found to have stepped

    @property
    def scorable(self) -> Flags:
        """Outcomes that a forecast should answer for. Jumps are among them."""
        return ~(self.missing | self.stale | self.recent.duplicate)


def screen(recent: RecentReturns, moves: Floats, expected: Expected) -> Screened:
    """Flag the day's returns (n,), which are NaN where missing, and add them to what is remembered."""
    missing, zero, count = np.isnan(moves), moves == 0, len(moves)
    moved = ~(missing | zero)
    is_open, due, spans, last_move, stillness = expected
    lively, settled = recent.flat < STALE_DAYS, recent.moves >= _SETTLING_MOVES

    # The market as a whole.
    priced, awaited = ~missing & lively & is_open, due & lively
    any_price = bool(np.count_nonzero(missing) < count)
    filled_in = _most(zero, priced) or _beyond_chance(zero, priced & settled, stillness)
    holiday = any_price and _most(~moved, awaited)

    # Each series.
    returns = moves / np.sqrt(spans)
    size = _size(returns, recent.variance, moved & settled, awaited & settled)
    undone = _undone(moves, last_move)
    np.maximum(size, last_move[1], out=size, where=undone)
    latest = np.concatenate([recent.returns[1:], returns[None]])
    counts = recent.absent.copy(), recent.flat.copy(), recent.moves.copy()
    after = RecentReturns(
        latest, *counts, recent.variance.copy(), size, _duplicates(latest, recent.duplicate)
    )
    _count_day(after, is_open, any_price, filled_in)
    stale = zero if filled_in else zero & ((after.flat >= STALE_DAYS) | ~is_open)
    filled, closed = zero & lively & filled_in, ~is_open & (missing | stale)
    splits = suspected_splits(moves, np.sqrt(recent.variance * spans) * (settled & ~undone))
    spans = np.where(stale, 1, spans)
    log_slopes, steps = -0.5 * np.log(spans), np.zeros(count, dtype=bool)
    return Screened(after, missing, stale, filled, closed, holiday, spans, splits, moves, log_slopes, steps)


@compiled
def _count_day(recent: RecentReturns, is_open: Flags, any_price: bool, filled_in: bool) -> None:
    """Update the counts and variances of `recent` in place. It already has the day's returns and sizes."""
    for j in range(len(is_open)):
        today = recent.returns[-1, j]
        if np.isnan(today):
            if is_open[j] and any_price:
                recent.absent[j] += 1
            continue
        recent.absent[j] = 0
        if today == 0:
            if is_open[j] and not filled_in:
                recent.flat[j] += 1
            continue
        recent.flat[j] = 0
        recent.moves[j] += 1
        excess = max(recent.size[j] / JUMP_SIZE, 1.0)
        weight = max(1 / recent.moves[j], 1 - _VARIANCE_MEMORY)
        recent.variance[j] += weight * (today * today / (excess * excess) - recent.variance[j])


def _most(flags: Flags, among: Flags) -> bool:
    total = np.count_nonzero(among)
    return bool(total > 1 and np.count_nonzero(flags & among) >= _FLAT_SHARE * total)


def _beyond_chance(zero: Flags, among: Flags, stillness: Floats) -> bool:
    count, total = np.count_nonzero(zero & among), np.count_nonzero(among)
    many = count >= max(_MARKET_SHARE * total, _CROSS_SECTION)
    return bool(many and pdtrc(count - 1, stillness[among].sum() + _UNSEEN_STILLNESS * total) < _CHANCE)


def _size(returns: Floats, variance: Floats, judged: Flags, due: Flags) -> Floats:
    size = np.divide(np.abs(returns), np.sqrt(variance), out=np.zeros(len(returns)), where=judged)
    count = np.count_nonzero(judged)
    wide = 2 * np.count_nonzero(size > 1) >= count  # Otherwise their median is at most one.
    # When most series stand still, the few that move may all be bad prints, and must not excuse each other.
    if wide and count >= max(_CROSS_SECTION, np.count_nonzero(judged | due) / 2):
        size /= max(1.0, median(size[judged]))
    return size


def _undone(moves: Floats, last_move: Floats) -> Flags:
    """Flag moves that undo a jump. A bad print comes back when its first leg has widened the scale."""
    before, jumped = last_move[0], last_move[1] > JUMP_SIZE
    return jumped & (np.abs(moves + before) < np.abs(before) / 4) if np.count_nonzero(jumped) else jumped


def _duplicates(latest: Floats, before: Flags) -> Flags:
    """Flag series whose latest returns equal an earlier one's. One that has hardly moved keeps its flag."""
    prints, tolerance, duplicate = np.empty(len(before)), np.empty(len(before)), before.copy()
    _take_fingerprints(latest, prints, tolerance)
    _flag_equal_prints(prints.argsort(), prints, tolerance, duplicate)
    return duplicate


@compiled
def _take_fingerprints(latest: Floats, prints: Floats, tolerance: Floats) -> None:
    """Fill in each series' weighted sum of its `latest` returns; infinity if it has hardly moved."""
    for j in range(len(prints)):
        weighted, size, moves = 0.0, 0.0, 0
        for day in range(len(latest)):
            if abs(latest[day, j]) > 0:
                weighted += _FINGERPRINT[day] * latest[day, j]
                size += abs(latest[day, j])
                moves += 1
        prints[j] = weighted if moves >= len(latest) - 1 else np.inf
        tolerance[j] = _ROUNDING * size


@compiled
def _flag_equal_prints(order: Integers, prints: Floats, tolerance: Floats, duplicate: Flags) -> None:
    """Of series with the same print, flag all but the first. `order` sorts the prints."""
    first, previous = 0, -np.inf
    for j in order:
        if prints[j] == np.inf:
            break
        duplicate[j] = False
        if prints[j] - previous > tolerance[j]:
            first = j
        else:
            duplicate[max(first, j)] = True
            first = min(first, j)
        previous = prints[j]
