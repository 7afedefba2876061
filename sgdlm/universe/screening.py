"""Telling market moves from faults in the data, using only the past and the day itself."""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats, Integers

STALE_DAYS = 5  # of zero returns in a row
JUMP_SIZE = 15.0  # in recent standard deviations, on a day when the other series move as usual
_FLAT_SHARE = 0.8  # of series with a zero return: a holiday that the vendor filled in
_CROSS_SECTION = 5  # series, below which the others say too little about a day
_VARIANCE_MEMORY = 0.97
_SETTLING_MOVES = 20
# No rational combination of these is zero, so equal weighted sums mean equal returns.
_FINGERPRINT = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0])


class RecentReturns(NamedTuple):
    """What is remembered of each series' recent returns."""

    returns: Floats  # (5, series), the latest last
    absent: Integers  # days in a row without a return, on which others had one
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

    def widened(self, series: int) -> "RecentReturns":
        extra = RecentReturns.blank(series - len(self.absent))
        return RecentReturns(*(np.concatenate(pair, axis=-1) for pair in zip(self, extra, strict=True)))


class Screened(NamedTuple):
    recent: RecentReturns
    missing: Flags
    stale: Flags

    @property
    def scorable(self) -> Flags:
        """Outcomes that a forecast should answer for. Jumps are among them."""
        return ~self.missing & ~self.stale & ~self.recent.duplicate


def screen(recent: RecentReturns, returns: Floats) -> Screened:
    """Flag the day's returns (n,), which are NaN where missing, and add them to what is remembered."""
    missing, zero = np.isnan(returns), returns == 0
    moved = ~missing & ~zero
    trading = ~missing & (recent.flat < STALE_DAYS)
    holiday = trading.sum() > 1 and (zero & trading).sum() >= _FLAT_SHARE * trading.sum()
    flat = np.where(moved, 0, recent.flat + (zero & ~np.bool_(holiday)))
    stale = zero & (holiday | (flat >= STALE_DAYS))

    size = _size(recent, returns, moved)
    moves = recent.moves + moved
    square = np.where(moved, returns, 0) ** 2 / np.maximum(size / JUMP_SIZE, 1) ** 2
    weight = moved * np.maximum(1 / np.maximum(moves, 1), 1 - _VARIANCE_MEMORY)
    latest = np.vstack([recent.returns[1:], returns])
    after = RecentReturns(
        returns=latest,
        absent=np.where(missing, recent.absent + (not missing.all()), 0),
        flat=flat,
        moves=moves,
        variance=recent.variance + weight * (square - recent.variance),
        size=size,
        duplicate=_duplicates(latest, recent.duplicate),
    )
    return Screened(after, missing, stale)


def _size(recent: RecentReturns, returns: Floats, moved: Flags) -> Floats:
    settled = moved & (recent.moves >= _SETTLING_MOVES)
    size = np.zeros_like(returns)
    size[settled] = np.abs(returns[settled]) / np.sqrt(recent.variance[settled])
    if settled.sum() >= _CROSS_SECTION:
        size /= max(1.0, float(np.median(size[settled])))
    # A bad print comes back the next day, when the first leg has already widened the scale.
    undone = (recent.size > JUMP_SIZE) & (
        np.abs(returns + recent.returns[-1]) < np.abs(recent.returns[-1]) / 4
    )
    return np.where(undone, np.maximum(size, recent.size), size)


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
