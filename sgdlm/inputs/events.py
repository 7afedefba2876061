"""Read the events that users declare for their series: splits, renames, bad prices and breaks."""

import re
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sgdlm.errors import InputError
from sgdlm.inputs.cells import number_in, read_table, wrong_header
from sgdlm.inputs.reading.dates import parse_other_dates
from sgdlm.inputs.reading.options import NO_OPTIONS, ReadOptions

# The events of one day act in this order.
KINDS = ("ignore", "split", "break", "rename")
_COLUMNS = ("date", "series", "event", "value")
_RATIO = re.compile(r"(.+?)\s*(?::|/|-?for-?)\s*(.+)", re.IGNORECASE)


class Event(NamedTuple):
    day: date
    series: str
    kind: str
    value: float | str | None = None  # a split's new shares for each old one; a rename's new name

    @property
    def time(self) -> np.datetime64:
        return np.datetime64(self.day, "ns")

    @property
    def key(self) -> tuple[date, int, str]:
        """Identify the event, and give its place in the order of acting."""
        return self.day, KINDS.index(self.kind), self.series

    def __str__(self) -> str:
        return f"{self.kind} of {self.series} on {self.day}"


def read_events(path: Path, store: ReadOptions = NO_OPTIONS) -> list[Event]:
    """Read a CSV with the columns date, series, event and value. Sort the events as they act."""
    header, rows = read_table(path, store, by_series=True)
    columns = [name.lower() for name in header]
    if not set(_COLUMNS[:-1]) <= set(columns):
        raise wrong_header(path, header, f"be {','.join(_COLUMNS)}")
    lines = [(f"{path}, line {line}", dict(zip(columns, cells, strict=True))) for line, cells in rows]
    dates = [cells["date"] for _, cells in lines]
    days = parse_other_dates(dates, lambda row: f"{lines[row][0]}, column date")
    events: dict[tuple, Event] = {}
    for day, (place, cells) in zip(days.tolist(), lines, strict=True):
        event = _event(day, cells["series"], cells["event"].lower(), cells.get("value", ""), place)
        if events.setdefault(event.key, event) != event:
            raise InputError(f"{place}: the {event} is given twice, with different values. Keep one.")
    return [events[key] for key in sorted(events)]


def _event(day: date, series: str, kind: str, value: str, place: str) -> Event:
    if not series:
        raise InputError(f"{place}, column series: the name is missing. Fill it in.")
    if kind not in KINDS:
        raise InputError(f"{place}, column event: {kind!r} is no event. Choose from {', '.join(KINDS)}.")
    if kind == "split":
        return Event(day, series, kind, _ratio(value, place))
    if kind != "rename":
        return Event(day, series, kind)
    if value in ("", series):
        raise InputError(f"{place}, column value: a rename needs the new name. Fill it in.")
    return Event(day, series, kind, value)


def _ratio(text: str, place: str) -> float:
    match = _RATIO.fullmatch(text)
    shares = match.groups() if match else (text, "1")
    new, old = (number_in(each, f"{place}, column value") for each in shares)
    if not (new > 0 and old > 0 and new != old):
        raise InputError(
            f"{place}, column value: {text!r} is no split. Give the new shares for each old one, "
            "such as 2, 1.25 or 1:10."
        )
    return new / old
