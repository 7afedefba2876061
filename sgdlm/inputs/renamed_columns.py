"""Join the input's columns that hold one renamed series."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.inputs.events import Event
from sgdlm.inputs.renames import former_names, pairs_of
from sgdlm.model.arrays import Flags, Floats

LIKENESS = 0.05  # of a typical move: how far rounding and dividends leave the same series' returns apart


def joined(
    table: xr.DataArray, renames: Sequence[Event], shown: int, labels: Collection[str]
) -> xr.DataArray:
    """Return one column for each series, under its name after the first `shown` renames.

    A file may have a series under the name of each day, under its last name, or still under its first.
    `labels` are the names in the store.
    """
    times, are_prices = table["time"].values, table.name == "price"
    columns = dict(zip(table["series"].values.tolist(), table.values.T.copy(), strict=True))
    for step, event in enumerate(renames):
        if event.series in columns:
            own = _own_rows(columns, times, renames, step)
            inherited = any(later.value == event.series for later in renames[step:])
            is_another = step < shown and event.series in labels and not inherited
            _move_values(columns, event, own, times < event.time, is_another, are_prices)
    for old, new in reversed(pairs_of(renames[shown:])):
        if new in columns:
            columns[old] = columns.pop(new)
    coords = {"time": times, "series": np.array(list(columns), dtype=object)}
    return xr.DataArray(np.column_stack(list(columns.values())), coords, name=table.name, attrs=table.attrs)


def _own_rows(columns: Mapping[str, Floats], times: np.ndarray, renames: Sequence[Event], step: int) -> Flags:
    """Flag the rows on which the old name's column may hold this series, and not one that takes the name."""
    event = renames[step]
    successors = [later for later in range(step + 1, len(renames)) if renames[later].value == event.series]
    if not successors:
        return np.ones(len(times), dtype=bool)
    names = set(former_names(pairs_of(renames[: successors[0] + 1]))[event.series]) - {event.series}
    elsewhere = np.any([~np.isnan(columns[name]) for name in names & set(columns)], axis=0)
    before = times < renames[successors[0]].time
    if event.value not in columns and (elsewhere & ~before).any():
        return np.ones(len(times), dtype=bool)  # The file shows neither rename yet.
    return before & elsewhere.any()  # Unless the successor's past is elsewhere, it is here.


def _move_values(
    columns: dict[str, Floats], event: Event, own: Flags, before: Flags, is_another: bool, are_prices: bool
) -> None:
    """Move a renamed series' values from its old column to its new one."""
    old, new = event.series, str(event.value)
    former, latter = np.where(own, columns[old], np.nan), columns.get(new, np.full(len(own), np.nan))
    moves, new_moves = (np.diff(np.log(x), prepend=np.nan) if are_prices else x for x in (former, latter))
    if _differ(moves[before], new_moves[before]):
        if is_another:
            return
        raise InputError(
            f"{old} cannot be renamed {new} on {event.day}: before then the input has different series under "
            f"those names. Declare the other's rename too: from {new}, or to {old}."
        )
    # The file may take up the new name some days late.
    late = np.logical_and.accumulate(before | np.isnan(latter)) & (not is_another)
    taken = before | (late & (new not in columns or not np.isnan(former[before]).all()))
    # The columns may overlap, and be adjusted differently: join them without a step.
    both = np.flatnonzero(taken & ~np.isnan(former + latter))
    scale = latter[both[0]] / former[both[0]] if are_prices and len(both) else 1
    columns[new] = np.where(taken & np.isnan(latter), former * scale, latter)
    rest = np.where(own & taken, np.nan, columns[old])
    is_copy = not np.nan_to_num(moves[~taken]).any() or _alike(moves[~taken], new_moves[~taken])
    if is_another or not own.all() or not is_copy:
        columns[old] = rest
    else:
        del columns[old]


def _alike(first: Floats, second: Floats) -> bool:
    shared = ~np.isnan(first + second)
    return bool(np.abs(first - second)[shared].sum() < LIKENESS * np.abs(first[shared]).sum())


def _differ(first: Floats, second: Floats) -> bool:
    return bool(np.nan_to_num(first * second).any()) and not _alike(first, second)
