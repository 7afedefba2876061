"""Judge the first values of an input that begins within the store, for which no earlier ones vouch."""

import numpy as np

from sgdlm.errors import InputError, warn
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.revisions import rounding
from sgdlm.inputs.revisions.overlap import Overlap
from sgdlm.model.arrays import Flags, Floats
from sgdlm.wording import listing

_ORDINARY, _PLAUSIBLE = 3.0, 5.0  # typical changes
_LEFT_OF_A_BAD_PRINT = 1 / 3
_ALIKE = 0.25  # of the logarithm of a factor: how far values may stray from it, and still share it
_MANY_ROWS, _SOME_ROWS = 6, 3
_SMALLEST_FACTOR, _LARGE_FACTOR = np.log(1.02), np.log(2)


def settle(overlap: Overlap, merged: Floats) -> None:
    """Put the right return on each series' first day into `merged` (rows, series)."""
    if overlap.quotes.prices is not None:
        _correct_first_closes(overlap, merged)
    elif overlap.quotes.are_moves:
        _keep_gathered_returns(overlap, merged)


def _correct_first_closes(overlap: Overlap, merged: Floats) -> None:
    """Decide whether a first close that has changed was corrected, or rescaled with all before it."""
    history, first, columns = overlap.history, overlap.first, np.arange(len(overlap.first))
    last = np.searchsorted(overlap.times, history.trading.last).clip(max=len(overlap.times) - 1)
    stored, size = overlap.kept[first, columns], overlap.typical_change
    last_shift = np.log(overlap.table[last, columns] / history.trading.price)
    if not (judged := ~np.isnan(stored + last_shift) & (overlap.times[last] == history.trading.last)).any():
        return
    rows = np.arange(len(merged))[:, None]
    change = np.where((rows > first) & (rows <= last), np.nan_to_num(merged) - np.nan_to_num(overlap.kept), 0)
    shift, tolerance = last_shift - change.sum(axis=0), rounding.bound(overlap, columns)[first, columns]
    moved = judged & (np.abs(shift) > tolerance)
    second = ((rows > first) & ~np.isnan(merged)).argmax(axis=0)
    # The next close has moved with it, or the whole market has.
    rescaled = (last > first) & (np.abs(change[second, columns]) <= tolerance)
    if 2 * moved.sum() > max(judged.sum(), 2):
        common = np.abs(shift - np.median(shift[moved])) <= tolerance
        wholesale = moved & (common | (np.abs(shift) > _PLAUSIBLE * size))
        rescaled |= (2 * wholesale.sum() > judged.sum()) & (last == first)

    corrected = np.abs(stored + shift)
    bad_print = (np.abs(stored) > _ORDINARY * size) & (corrected < _LEFT_OF_A_BAD_PRINT * np.abs(stored))
    possible = moved & ~rescaled & (corrected < np.maximum(_PLAUSIBLE * size, np.abs(stored)))
    # A dividend lowers every close before it, up to the store's last.
    dividend = (shift < 0) & (np.abs(last_shift) > tolerance)
    taken = (moved & bad_print) | (possible & ~dividend)
    merged[first[taken], columns[taken]] += shift[taken]
    _warn_of_doubt(overlap, possible & ~taken, "adjusted for a dividend")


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


def check_not_rescaled(overlap: Overlap, merged: Floats, revised: Flags) -> None:
    """Refuse levels that are rescaled as far back as the input goes, unless that is all their history."""
    first, columns = overlap.first, np.arange(len(overlap.first))
    suspects = revised[first, columns] & overlap.begun[first, columns] & (not overlap.quotes.are_moves)
    shared, certain = [], []
    for column in np.flatnonzero(suspects).tolist():
        old, new = (each[overlap.quoted[:, column] & overlap.past, column] for each in (overlap.kept, merged))
        comparable = old * new > 0
        if not len(factors := np.log(new[comparable] / old[comparable])):
            continue
        factor = np.median(factors)
        if abs(factor) < _SMALLEST_FACTOR or np.ptp(factors) > _ALIKE * abs(factor):
            continue
        step = np.median(np.abs(new - old)[comparable]) * max(np.exp(-factor), 1)
        large = abs(factor) > _LARGE_FACTOR and step > _PLAUSIBLE * overlap.typical_change[column]
        shared += [column] * bool(large)
        certain += [column] * (len(factors) >= (_SOME_ROWS if large else _MANY_ROWS))
    if 2 * len(shared) > max(overlap.quoted.any(axis=0).sum(), 2):
        certain = shared
    if certain:
        names = listing([overlap.history.series[column] for column in certain])
        raise InputError(
            f"the input has rescaled {names} from its first row on, so the store's earlier values would not "
            "fit. Give their whole history, or begin with a row that has not changed."
        )
