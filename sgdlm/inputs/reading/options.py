"""What can be said about a file, by its owner or by an earlier file; and who reads it."""

from typing import NamedTuple, get_args

from sgdlm.config import DateOrder, DecimalMark, Values
from sgdlm.errors import InputError


class ReadOptions(NamedTuple):
    values: Values | None = None
    percent: bool | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    series: frozenset[str] | None = None  # those of the store that the file goes on with

    def check(self) -> None:
        for name, kind in {"values": Values, "date_order": DateOrder, "decimal": DecimalMark}.items():
            if (choice := getattr(self, name)) not in (None, *get_args(kind)):
                raise InputError(f"{name} = {choice!r} is unknown. Choose from {get_args(kind)}.")


NO_OPTIONS = ReadOptions()


class Caller(NamedTuple):
    default: Values = "prices"  # what it takes a table to hold, if nothing tells
    flags_only: bool = False  # It takes no levels and no settings file, so advice must name neither.
