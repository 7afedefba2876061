"""Telling market moves from faults in the data, using only the past and the day itself."""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.universe.splits import suspected_splits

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
        """In each series' own deviations, whatever the others did; zero while those are unsettled."""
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
    returns: Floats  # the day's, or its errors if the input holds levels
    log_slopes: Floats  # of what the filter sees, by what the input holds
    steps: Flags  # levels that are found to have stepped

    @property
    def scorable(self) -> Flags:
        """Outcomes that a forecast should answer for. Jumps are among them."""
        return ~self.missing & ~self.stale & ~self.recent.duplicate


def screen(recent: RecentReturns, moves: Floats, expected: Expected | None) -> Screened:
    """Flag the day's returns (n,), which are NaN where missing, and add them to what is remembered.

    Rows from before a store knew its series' trading days are replayed with nothing `expected`.
    """
    missing, zero, everyone = np.isnan(moves), moves == 0, np.ones(len(moves), dtype=bool)
    moved = ~missing & ~zero
    is_open, due, spans, (before, size_before), stillness = expected or Expected(
        everyone,
        moved,
        everyone.astype(np.int64),
        np.array([recent.returns[-1], recent.size]),
        1.0 * everyone,
    )
    returns, lively = moves / np.sqrt(spans), recent.flat < STALE_DAYS
    settled, priced = recent.moves >= _SETTLING_MOVES, ~missing & lively
    filled_in = _most(zero, priced & is_open) or _beyond_chance(zero, priced & is_open & settled, stillness)
    flat = np.where(moved, 0, recent.flat + (zero & is_open & (not filled_in)))
    stale = zero & (filled_in | (flat >= STALE_DAYS) | ~is_open)

    # A bad print comes back with the next move, when the first leg has already widened the scale.
    undone = (size_before > JUMP_SIZE) & (np.abs(moves + before) < np.abs(before) / 4)
    size = _size(returns, recent.variance, moved & settled, due & lively & settled)
    size = np.where(undone, np.maximum(size, size_before), size)
    count = recent.moves + moved
    square = np.where(moved, returns, 0) ** 2 / np.maximum(size / JUMP_SIZE, 1) ** 2
    weight = moved * np.maximum(1 / np.maximum(count, 1), 1 - _VARIANCE_MEMORY)
    latest = np.vstack([recent.returns[1:], returns])
    after = RecentReturns(
        returns=latest,
        absent=np.where(missing, recent.absent + (is_open & (not missing.all())), 0),
        flat=flat,
        moves=count,
        variance=recent.variance + weight * (square - recent.variance),
        size=size,
        duplicate=_duplicates(latest, recent.duplicate),
    )
    holiday = not missing.all() and _most(~moved, due & lively)
    splits = suspected_splits(moves, np.sqrt(recent.variance * spans) * (settled & ~undone))
    filled, closed = zero & lively & filled_in, ~is_open & (missing | stale)
    spans = np.where(stale, 1, spans)
    log_slopes = -np.log(spans) / 2
    return Screened(
        after, missing, stale, filled, closed, holiday, spans, splits, moves, log_slopes, ~everyone
    )


def _most(flags: Flags, among: Flags) -> bool:
    return bool(among.sum() > 1 and (flags & among).sum() >= _FLAT_SHARE * among.sum())


def _beyond_chance(zero: Flags, among: Flags, stillness: Floats) -> bool:
    count = (zero & among).sum()
    many = count >= max(_MARKET_SHARE * among.sum(), _CROSS_SECTION)
    return bool(many and pdtrc(count - 1, stillness[among].sum() + _UNSEEN_STILLNESS * among.sum()) < _CHANCE)


def _size(returns: Floats, variance: Floats, judged: Flags, due: Flags) -> Floats:
    size = np.zeros_like(returns)
    size[judged] = np.abs(returns[judged]) / np.sqrt(variance[judged])
    # When most series stand still, the few that move may all be bad prints, and must not excuse each other.
    if judged.sum() >= max(_CROSS_SECTION, (judged | due).sum() / 2):
        size /= max(1.0, float(np.median(size[judged])))
    return size


def _duplicates(latest: Floats, before: Flags) -> Flags:
    """A series that has hardly moved lately keeps its flag."""
    known = np.nan_to_num(latest)
    telling = np.flatnonzero(np.count_nonzero(known, axis=0) >= len(latest) - 1)
    duplicate = before.copy()
    if len(telling):
        prints = (_FINGERPRINT[:, None] * known[:, telling]).sum(axis=0)
        order = np.argsort(prints, kind="stable")
        ranked, series = prints[order], telling[order]
        starts = np.diff(ranked, prepend=-np.inf) > 1e-11 * np.abs(known[:, series]).sum(axis=0)
        first = np.minimum.reduceat(series, np.flatnonzero(starts))
        duplicate[series] = series != first[np.cumsum(starts) - 1]
    return duplicate
