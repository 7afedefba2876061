"""Describe how a file is written, as its user says or as a store's first file showed."""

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
    series: frozenset[str] | None = None  # the names in the store that the file extends

    def check(self) -> None:
        for name, kind in {"values": Values, "date_order": DateOrder, "decimal": DecimalMark}.items():
            if (choice := getattr(self, name)) not in (None, *get_args(kind)):
                raise InputError(f"{name} = {choice!r} is unknown. Choose from {get_args(kind)}.")


NO_OPTIONS = ReadOptions()


class Caller(NamedTuple):
    default: Values = "prices"  # what the calling command takes a table to hold, if nothing shows it
    flags_only: bool = False  # It takes no levels and no settings file, so advice must name neither.
