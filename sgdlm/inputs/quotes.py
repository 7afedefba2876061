"""Observations by day and series, from files as people have them or from tables already in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sgdlm.arguments import ArrowTable, Unchecked, checked
from sgdlm.config import DateOrder, DecimalMark, Values
from sgdlm.errors import InputError
from sgdlm.inputs.reading.folders import table_of_files, table_of_object
from sgdlm.inputs.reading.levels import warn_if_levels
from sgdlm.inputs.reading.meaning import log_returns, without_closed_days
from sgdlm.inputs.reading.options import NO_OPTIONS, Caller, ReadOptions
from sgdlm.inputs.renamed_columns import LIKENESS
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags

_Table: TypeAlias = pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | Mapping[Any, pd.Series]
Source: TypeAlias = Unchecked[str | PathLike[str] | _Table | ArrowTable]

_OF_PRICES, _OF_LOG_RETURNS = Caller("prices"), Caller("log-returns")
# The attribute by which a run knows the returns that `read_returns` took from prices.
_SPANNING = {"gaps": "spanned"}


class Mark(NamedTuple):
    time: np.datetime64
    series: str
    flag: Status


@dataclass(frozen=True, eq=False)
class Quotes:
    """An input's observations, each of which stands alone, as a month's sales do."""

    observed: xr.DataArray  # (time, series)
    prices: xr.DataArray | None = None  # if the observations were worked out from them
    found: ReadOptions = NO_OPTIONS  # how the input was written
    notes: tuple[str, ...] = ()  # the same, and what was dropped, in words
    spanning: bool = False  # whether an observation after a gap covers it, or only its own day
    marks: tuple[Mark, ...] = ()
    former_names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # Series sort by their first.
    in_percent: bool | None = None  # how the input's returns were read; None if it held no returns
    percent_signs: bool = False  # whether they had signs, which leave no doubt of that

    unchanged: ClassVar[float] = np.nan  # the observation of a quote that was only repeated; NaN equals none
    are_moves: ClassVar[bool] = False  # whether they are changes of a price, which may have been rounded
    likeness: ClassVar[float] = 1e-4  # of their size: how far two copies of one series may lie apart

    @property
    def table(self) -> xr.DataArray:
        """What the input held."""
        return self.observed if self.prices is None else self.prices

    def with_table(self, table: xr.DataArray) -> Self:
        if self.prices is None:
            return replace(self, observed=table)
        return replace(self, observed=_returns_of(table), prices=table.rename("price"))

    def without(self, cells: Flags) -> Self:
        """Empty those cells of `table`."""
        return self.with_table(self.table.copy(data=np.where(cells, np.nan, self.table.values)))

    def on_days(self, keep: Flags) -> Self:
        """Keep only those rows of `table`, and lose no move."""
        if keep.all():
            return self
        table = self.without(np.broadcast_to(~keep[:, None], self.table.shape)).table
        return self.with_table(table.isel(time=keep))

    def until(self, time: np.datetime64) -> Self:
        return replace(self, observed=self.observed.isel(time=self.observed["time"].values <= time))

    def after(self, time: np.datetime64) -> Self:
        return replace(self, observed=self.observed.isel(time=self.observed["time"].values > time))

    def check_split(self, event: object) -> None:
        raise InputError(f"the {event} is an event of prices. For a step in levels, declare a break.")


class ReturnQuotes(Quotes):
    """Log-returns, which add up over a gap."""

    unchanged, are_moves, likeness = 0.0, True, LIKENESS

    def without(self, cells: Flags) -> Self:
        """Empty those cells of `table`. Their moves pass to the series' next returns, as with prices."""
        if self.prices is not None:
            return super().without(cells)
        table, marks = self.table, list(self.marks)
        values = np.where(cells, np.nan, table.values)
        for j in np.flatnonzero(cells.any(axis=0)).tolist():
            kept = np.flatnonzero(~np.isnan(values[:, j]))
            lost = np.flatnonzero(cells[:, j] & ~np.isnan(table.values[:, j]))
            lost = lost[lost < kept.max(initial=0)]
            following = kept[np.searchsorted(kept, lost)]
            np.add.at(values[:, j], following, table.values[lost, j])
            name, times = table["series"].values[j], table["time"].values[np.unique(following)]
            marks += [Mark(time, name, Status.SPANS_GAP) for time in times]
        return replace(self, observed=table.copy(data=values), marks=tuple(marks))

    def check_split(self, event: object) -> None:
        """Refuse nothing, since returns can be corrected for a split."""


@checked
def read_returns(
    source: Source,
    *,
    values: Values | None = None,
    percent: bool | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    column: str | int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a file or table as log-returns.

    Parameters
    ----------
    source : path, pandas.DataFrame, pandas.Series or xarray object
        A file, a folder, a pattern such as "prices/*.csv", or a table with dates.
    values : {"prices", "returns", "log-returns", "levels"}, optional
        What the source holds. The default is prices, unless its headings or percent signs show returns.
    percent : bool, optional
        Whether its returns are in percent.
    date_order : {"day-first", "month-first", "year-first"}, optional
        How to read a date such as 01/02/2024. The default is what the other rows show.
    decimal : {".", ","}, optional
        The decimal mark. The default is what the numbers show.
    column : str, optional
        The heading of the column to read. The default is the adjusted close, or else the close.
    sheet : str, optional
        The sheet of a workbook. The default is the only one that has rows.
    encoding : str, optional
        Python's name of a text file's encoding, such as "cp1252". The default is a guess.

    Returns
    -------
    xarray.DataArray of shape (time, series)
        Log-returns, or levels as they are; NaN where missing. The return after a gap covers the gap.

    Raises
    ------
    InputError
        If the source cannot be read, or is ambiguous. The message names the option that settles it.

    Examples
    --------
    >>> import pandas as pd, sgdlm
    >>> prices = pd.DataFrame({"GE": [100, 110, 99]}, pd.date_range("2024-01-02", periods=3))
    >>> sgdlm.read_returns(prices).sel(series="GE").values.round(3).tolist()
    [0.095, -0.105]
    """
    column, sheet = (each if each is None else str(each) for each in (column, sheet))
    options = ReadOptions(values, percent, date_order, decimal, column, sheet, encoding)
    return read_history(source, options).observed


def read_history(source: Source, options: ReadOptions, caller: Caller = _OF_PRICES) -> Quotes:
    """Read a source that must give at least one observation."""
    quotes = _read(source, options, NO_OPTIONS, caller)
    if not len(quotes.observed):
        name = source if isinstance(source, str | PathLike) else "the table"
        raise InputError(f"{name}: too few rows to give a return. Supply more history.")
    return quotes


def load_quotes(source: Source, fallback: ReadOptions = NO_OPTIONS, **read_options: Any) -> Quotes:
    """Read a source of any length. An object in memory holds log-returns unless told otherwise.

    `fallback`, as found in an earlier file, settles only what this source leaves open.
    """
    options = ReadOptions(**read_options)
    if isinstance(source, str | PathLike):
        options = options._replace(
            column=options.column or fallback.column, sheet=options.sheet or fallback.sheet
        )
        return _read(source, options, fallback, _OF_PRICES)
    # An object shows nothing about how later files will be written.
    return replace(_read(source, options, fallback, _OF_LOG_RETURNS), found=options)


def _read(source: Source, options: ReadOptions, fallback: ReadOptions, caller: Caller) -> Quotes:
    if isinstance(source, str | PathLike):
        table = table_of_files(Path(source), options, fallback, caller)
    else:
        table = table_of_object(source, options, fallback, caller)
    # A store saves a reading whether or not anyone confirmed it, so `fallback` settles no doubt.
    if not options.values and table.found.values != "levels":
        warn_if_levels(table, caller)
    if table.found.values == "prices" and not len((table := without_closed_days(table)).days):
        raise InputError(f"{table.source}: no row has a price. Supply more history.")
    numbers = _labelled(table.numbers, table.days, table.series)
    found, notes = table.found, tuple(table.notes)
    if found.values == "levels":
        return Quotes(numbers.rename("value"), None, found, notes)
    if found.values == "prices":
        return ReturnQuotes(_returns_of(numbers), numbers.rename("price"), found, notes, spanning=True)
    spanning = isinstance(source, xr.DataArray) and source.attrs.get("gaps") == _SPANNING["gaps"]
    quotes = ReturnQuotes(numbers, None, found, notes, spanning)
    return replace(quotes, in_percent=bool(found.percent), percent_signs=table.percent_signs)


def _returns_of(prices: xr.DataArray) -> xr.DataArray:
    returns = _labelled(log_returns(prices.values), prices["time"].values[1:], prices["series"].values)
    return returns.assign_attrs(_SPANNING)


def _labelled(table: ArrayLike, days: ArrayLike, names: ArrayLike) -> xr.DataArray:
    return xr.DataArray(
        np.ascontiguousarray(table),
        dims=("time", "series"),
        coords={"time": np.array(days, dtype="datetime64[ns]"), "series": np.array(names, dtype=object)},
        name="log_return",
    )
