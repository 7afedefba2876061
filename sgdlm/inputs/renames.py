"""Following declared renames through labels and settings."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from sgdlm.config import Config, changed
from sgdlm.errors import InputError
from sgdlm.inputs.events import Event
from sgdlm.wording import listing

Renames = Sequence[tuple[str, str]]  # old and new names, one after another

NAMING_SETTINGS = ("aggregates", "portfolios", "series_discounts", "sectors", "parents")


def in_order(events: Iterable[Event]) -> tuple[Event, ...]:
    """Order the renames among these events. Within a day, a name is given up before it is taken."""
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
    """Map each renamed series' last name to its earlier ones, the earliest first."""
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
    """Rename every series that the settings name, but for those `kept`."""
    names = {name: name if name in kept else name_after(name, renames) for name in _names_in(config)}
    if merged := sorted(name for name, new in names.items() if new != name and names.get(new) == new):
        raise InputError(
            f"the settings name both {merged[0]} and {names[merged[0]]}, which a rename makes one series. "
            "Name it once."
        )
    changes = {setting: _with_names(getattr(config, setting), setting, names) for setting in NAMING_SETTINGS}
    needed = {setting: value for setting, value in changes.items() if value != getattr(config, setting)}
    return changed(config, **needed) if needed else config


def under_present_names(config: Config, renames: Renames, labels: Collection[str]) -> Config:
    """Rename a new store's settings. They may use any name that has not passed to another of `labels`."""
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
    """Take the store's settings in place of given ones that differ only by their older names."""
    names = {name: name_after(name, renames) for name in _names_in(given)}
    if len(set(names.values())) < len(names):
        return given
    differing = [setting for setting in NAMING_SETTINGS if getattr(given, setting) != getattr(saved, setting)]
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
