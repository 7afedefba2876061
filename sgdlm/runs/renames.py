"""Following declared renames through labels, settings and the input's columns."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.io.events import Event
from sgdlm.model.arrays import Flags, Floats
from sgdlm.runs.settings import changed
from sgdlm.wording import listing

Renames = Sequence[tuple[str, str]]  # old and new names, one after another

_NAMING = ("aggregates", "portfolios", "series_discounts", "sectors", "parents")
LIKENESS = 0.05  # of a typical move: how far rounding and dividends leave the same series' returns apart


def in_order(events: Iterable[Event]) -> tuple[Event, ...]:
    """The renames among these. Within a day, a name is given up before it is taken."""
    ordered: list[Event] = []
    for _, of_day in groupby((e for e in events if e.kind == "rename"), lambda event: event.day):
        waiting = list(of_day)
        while waiting:
            held = {event.series for event in waiting}
            if not (free := [event for event in waiting if event.value not in held]):
                raise _swapped(held)
            ordered += free
            waiting = [event for event in waiting if event not in free]
    first = {label: names[0] for label, names in former_names(pairs_of(ordered)).items()}
    for label, name in first.items():
        ring = {label}
        while name in first and name not in ring:
            ring.add(name)
            name = first[name]
        if name == label and len(ring) > 1:
            raise _swapped(ring)
    return tuple(ordered)


def _swapped(names: Collection[str]) -> InputError:
    return InputError(
        f"{listing(sorted(names))} swap names, so no input can show which is which. Take those renames out "
        "of the events, and keep each series in one column."
    )


def pairs_of(events: Iterable[Event]) -> Renames:
    return [(event.series, str(event.value)) for event in events]


def name_after(name: str, renames: Renames) -> str:
    for old, new in renames:
        name = new if name == old else name
    return name


def former_names(renames: Renames) -> dict[str, tuple[str, ...]]:
    """The earliest first, by each renamed series' last name."""
    former: dict[str, tuple[str, ...]] = {}
    for old, new in renames:
        former[new] = (*former.pop(old, ()), old)
    return former


def renamed_labels(labels: Sequence[str], renames: Renames) -> tuple[str, ...]:
    names = list(labels)
    for old, new in renames:
        if old in names and new in names:
            raise InputError(
                f"{old} cannot be renamed {new}: the store has a series of that name. If that is the same "
                f"one, `sgdlm rewind` to before it came in. If not, declare a rename of {new} too."
            )
        names = [new if name == old else name for name in names]
    return tuple(names)


def renamed_settings(config: Config, renames: Renames, kept: Collection[str] = ()) -> Config:
    """With every series that they name renamed, but for those `kept`."""
    names = {name: name if name in kept else name_after(name, renames) for name in _names_in(config)}
    if merged := sorted(name for name, new in names.items() if new != name and names.get(new) == new):
        raise InputError(
            f"the settings name both {merged[0]} and {names[merged[0]]}, which a rename makes one series. "
            "Name it once."
        )
    changes = {setting: _with_names(getattr(config, setting), setting, names) for setting in _NAMING}
    needed = {setting: value for setting, value in changes.items() if value != getattr(config, setting)}
    return changed(config, **needed) if needed else config


def under_present_names(config: Config, renames: Renames, labels: Collection[str]) -> Config:
    """A new store's settings may use any name of a series, unless that has passed to another of `labels`."""
    names, kept = _names_in(config), set()
    former = former_names(renames)
    for name in sorted(name for name in names if name in labels and name_after(name, renames) != name):
        if name_after(name, renames) in names:
            kept.add(name)
        elif not names & set(former.get(name, ())):
            raise InputError(
                f"{name} in the settings may be the series that is now {name_after(name, renames)}, or the "
                f"one that took its name. Name {name_after(name, renames)} there too, as in a portfolio "
                f"with a weight of 0, and {name} is read as the present label."
            )
    return renamed_settings(config, renames, kept)


def as_saved(given: Config, saved: Config, renames: Renames) -> Config:
    """Settings that differ from the store's only by their older names are the store's."""
    names = {name: name_after(name, renames) for name in _names_in(given)}
    if len(set(names.values())) < len(names):
        return given
    differing = [setting for setting in _NAMING if getattr(given, setting) != getattr(saved, setting)]
    renamed = {setting: _with_names(getattr(given, setting), setting, names) for setting in differing}
    same = {setting: value for setting, value in renamed.items() if value == getattr(saved, setting)}
    return changed(given, **same) if same else given


def _names_in(config: Config) -> set[str]:
    names: list[Iterable[str]] = [*config.aggregates.values(), *config.portfolios.values()]
    names += [config.series_discounts, config.sectors if isinstance(config.sectors, dict) else ()]
    if isinstance(config.parents, dict):
        names += [config.parents, *config.parents.values()]
    return set().union(*names)


def _with_names(value: Any, setting: str, names: Mapping[str, str]) -> Any:
    if not isinstance(value, dict):
        return value
    if setting in ("aggregates", "portfolios"):
        return {title: {names[name]: w for name, w in weights.items()} for title, weights in value.items()}
    if setting == "parents":
        return {names[child]: [names[name] for name in own] for child, own in value.items()}
    return {names[name]: each for name, each in value.items()}


def joined(
    table: xr.DataArray, renames: Sequence[Event], shown: int, labels: Collection[str]
) -> xr.DataArray:
    """One column for each series, under its name after the first `shown` renames.

    A file may have a series under the name of each day, under its last name, or still under its first.
    `labels` are the store's own.
    """
    times, are_prices = table["time"].values, table.name == "price"
    columns = dict(zip(table["series"].values.tolist(), table.values.T.copy(), strict=True))
    for step, event in enumerate(renames):
        if event.series in columns:
            own = _own_rows(columns, times, renames, step)
            inherited = any(later.value == event.series for later in renames[step:])
            is_another = step < shown and event.series in labels and not inherited
            _pass_on(columns, event, own, times < event.time, is_another, are_prices)
    for old, new in reversed(pairs_of(renames[shown:])):
        if new in columns:
            columns[old] = columns.pop(new)
    coords = {"time": times, "series": np.array(list(columns), dtype=object)}
    return xr.DataArray(np.column_stack(list(columns.values())), coords, name=table.name, attrs=table.attrs)


def _own_rows(columns: Mapping[str, Floats], times: np.ndarray, renames: Sequence[Event], step: int) -> Flags:
    """Where the column of a rename's old name may hold that series, if a later rename takes the name."""
    event = renames[step]
    heirs = [later for later in range(step + 1, len(renames)) if renames[later].value == event.series]
    if not heirs:
        return np.ones(len(times), dtype=bool)
    names = set(former_names(pairs_of(renames[: heirs[0] + 1]))[event.series]) - {event.series}
    elsewhere = np.any([~np.isnan(columns[name]) for name in names & set(columns)], axis=0)
    before = times < renames[heirs[0]].time
    if event.value not in columns and (elsewhere & ~before).any():
        return np.ones(len(times), dtype=bool)  # The file shows neither rename yet.
    return before & elsewhere.any()  # Unless the heir's past is elsewhere, it is here.


def _pass_on(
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
