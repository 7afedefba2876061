"""Judge the first values of an input that begins within the store, for which no earlier ones vouch."""

from typing import NamedTuple

import numpy as np

from sgdlm.errors import warn
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.revisions import rounding
from sgdlm.inputs.revisions.overlap import Overlap
from sgdlm.inputs.splits import is_split
from sgdlm.model.arrays import Flags, Floats
from sgdlm.wording import listing

_ORDINARY, _EXTREME = 3.0, 5.0  # typical changes
_LEFT_OF_A_BAD_PRINT = 1 / 3
_LARGEST_CORRECTION = np.log(1.2)  # that is believed without other evidence


def settle(overlap: Overlap, merged: Floats, explained: Flags) -> None:
    """Put the right return on each series' first day into `merged` (rows, series).

    In the cells `explained` it differs from the store for another reason than a changed price.
    """
    if overlap.quotes.prices is not None:
        _correct_first_closes(overlap, merged, explained)
    elif overlap.quotes.are_moves:
        _keep_gathered_returns(overlap, merged)


class _Shifts(NamedTuple):
    """How far each series' closes (n,) lie from those that the store saw, in logs; 0 within rounding."""

    first: Floats  # in the input; NaN where that cannot be told
    second: Floats  # NaN if the first is the store's last
    last: Floats  # in the store
    tolerance: Floats


def _shifts(overlap: Overlap, merged: Floats, explained: Flags) -> _Shifts:
    """Work back from the store's last price, which is the only one that it keeps."""
    trading, first, columns = overlap.history.trading, overlap.first, np.arange(len(overlap.first))
    last = np.searchsorted(overlap.times, trading.last).clip(max=len(overlap.times) - 1)
    at_last = np.log(overlap.table[last, columns] / trading.price)
    at_last[(overlap.times[last] != trading.last) | np.isnan(overlap.kept[first, columns])] = np.nan
    rows = np.arange(len(merged))[:, None]
    between = (rows > first) & (rows <= last)
    change = np.where(between & ~explained, np.nan_to_num(merged) - np.nan_to_num(overlap.kept), 0)
    at_first, second = at_last - change.sum(axis=0), (between & ~np.isnan(merged)).argmax(axis=0)
    at_second = np.where(last > first, at_first + change[second, columns], np.nan)
    tolerance = rounding.bound(overlap, columns)[first, columns]
    at_first, at_last = (np.where(np.abs(each) <= tolerance, 0, each) for each in (at_first, at_last))
    return _Shifts(at_first, at_second, at_last, tolerance)


def _rescaled(shifts: _Shifts, typical_change: Floats) -> Flags:
    """Flag first closes that have moved with the next one or, if they stand alone, with the whole market."""
    first, second, _, tolerance = shifts
    moved, judged = np.abs(first) > 0, np.count_nonzero(~np.isnan(first))
    common = np.abs(first - np.median(first[moved])) <= tolerance
    wholesale = 2 * np.count_nonzero(moved & (common | (np.abs(first) > _EXTREME * typical_change)))
    return np.where(np.isnan(second), wholesale > max(int(judged), 2), np.abs(first - second) <= tolerance)


def _correct_first_closes(overlap: Overlap, merged: Floats, explained: Flags) -> None:
    """Decide whether a first close that has changed was corrected, or rescaled with all before it."""
    first, columns, size = overlap.first, np.arange(len(overlap.first)), overlap.typical_change
    if np.isnan(stored := overlap.kept[first, columns]).all():
        return
    shifts = _shifts(overlap, merged, explained)
    shift = shifts.first
    if not (moved := np.abs(shift) > 0).any():
        return
    before, after = np.abs(stored), np.abs(stored + shift)
    bad_print = (before > _ORDINARY * size) & (after < _LEFT_OF_A_BAD_PRINT * before)
    small = np.abs(shift) < _LARGEST_CORRECTION
    # A dividend lowers all closes before it. If the last is unchanged, only one that comes late can have.
    dividend = (shift < 0) & ((shifts.last != 0) | (after > np.maximum(_ORDINARY * size, before)))
    stale = (stored == 0) & (np.abs(shift) > _ORDINARY * size)
    corrected, rescaled = bad_print | (small & (stale | ~dividend)), _rescaled(shifts, size)
    taken = moved & corrected & ~rescaled
    merged[first[taken], columns[taken]] += shift[taken]
    in_doubt = np.where(rescaled, bad_print, ~is_split(shift, shifts.tolerance))
    _warn_of_doubt(overlap, moved & ~taken & in_doubt, "adjusted for a dividend or split")


def _keep_gathered_returns(overlap: Overlap, merged: Floats) -> None:
    """A stored return may have taken in moves, or lost a split, from days before the input's first."""
    first, series, times = overlap.first, overlap.history.series, overlap.times
    columns, begins = np.arange(len(first)), overlap.quotes.table["time"].values[0]
    kept = overlap.kept[first, columns]
    after_shut_days = (times[first] == begins) & (begins - times[first - 1] > np.timedelta64(1, "D"))
    gathered = after_shut_days & bool(overlap.calendar)
    for event, name in (*overlap.log.of_kind("split"), *overlap.log.of_kind("ignore")):
        if name in series and event.time < begins:
            column = series.index(name)
            since = overlap.kept[np.searchsorted(times, event.time) : first[column], column]
            gathered[column] |= np.isnan(since).all()
    gathered &= (first > 0) & ~np.isnan(kept)
    distance = np.abs(merged[first, columns] - kept)
    merged[first[gathered], columns[gathered]] = kept[gathered]
    doubtful = gathered & (distance > rounding.bound(overlap, columns)[0])
    _warn_of_doubt(overlap, doubtful, "lacking the days before it")


def _warn_of_doubt(overlap: Overlap, doubtful: Flags, reading: str) -> None:
    if len(columns := np.flatnonzero(doubtful)):
        cells = [f"{overlap.history.series[j]} on {day_of(overlap.times[overlap.first[j]])}" for j in columns]
        warn(
            f"the input's first value differs from the store's for {listing(cells)}. It is taken as "
            f"{reading}, and not as corrected. An input that begins earlier shows which it is."
        )
