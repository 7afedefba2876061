"""Describe how a file is written, as its user says or as a store's first file showed."""

from typing import NamedTuple

from sgdlm.config import DateOrder, DecimalMark, Values


class ReadOptions(NamedTuple):
    values: Values | None = None
    percent: bool | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    series: frozenset[str] | None = None  # the names in the store that the file extends


NO_OPTIONS = ReadOptions()


class Caller(NamedTuple):
    default: Values = "prices"  # what the calling command takes a table to hold, if nothing shows it
    flags_only: bool = False  # It takes no levels and no settings file, so advice must name neither.
