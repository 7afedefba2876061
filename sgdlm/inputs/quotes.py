"""Log-returns, from files as people have them or from tables already in memory."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sgdlm.arguments import checked
from sgdlm.config import DateOrder, DecimalMark, Values
from sgdlm.errors import InputError
from sgdlm.inputs.reading.folders import table_of_files, table_of_object
from sgdlm.inputs.reading.levels import warn_if_levels
from sgdlm.inputs.reading.meaning import log_returns, without_closed_days
from sgdlm.inputs.reading.options import Caller, ReadOptions
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset

_NO_OPTIONS = ReadOptions()
_OF_PRICES, _OF_LOG_RETURNS = Caller("prices"), Caller("log-returns")
# The attribute by which a run knows the returns that `read_returns` took from prices.
_SPANNING = {"gaps": "spanned"}


class Mark(NamedTuple):
    time: np.datetime64
    series: str
    flag: Status


class Quotes(NamedTuple):
    """Log-returns (time, series), and the prices that they came from if the input held prices."""

    returns: xr.DataArray
    prices: xr.DataArray | None = None
    found: ReadOptions = _NO_OPTIONS  # how the input was written
    notes: tuple[str, ...] = ()  # the same, and what was dropped, in words
    spanning: bool = False  # whether a return after a gap covers it, or only its own day
    marks: tuple[Mark, ...] = ()
    former_names: Mapping[str, Sequence[str]] = MappingProxyType({})  # series are ordered by their first
    levels: bool = False  # whether `returns` holds the values themselves
    in_percent: bool = False  # whether the input's returns were read as percentages
    percent_signs: bool = False  # whether they had signs, which leave no doubt of that

    @staticmethod
    def of_prices(prices: xr.DataArray) -> "Quotes":
        returns = _labelled(log_returns(prices.values), prices["time"].values[1:], prices["series"].values)
        return Quotes(returns.assign_attrs(_SPANNING), prices.rename("price"), spanning=True)

    @property
    def table(self) -> xr.DataArray:
        """What the input held."""
        return self.returns if self.prices is None else self.prices

    def with_table(self, table: xr.DataArray) -> "Quotes":
        if self.prices is None:
            return self._replace(returns=table)
        returns, prices, *_ = Quotes.of_prices(table)
        return self._replace(returns=returns, prices=prices)

    def without(self, cells: Flags) -> "Quotes":
        """As if those cells of `table` had had no price. Their moves pass to the series' next returns."""
        table, marks = self.table, list(self.marks)
        values = np.where(cells, np.nan, table.values)
        for j in np.flatnonzero(cells.any(axis=0) & (self.prices is None and not self.levels)).tolist():
            kept = np.flatnonzero(~np.isnan(values[:, j]))
            lost = np.flatnonzero(cells[:, j] & ~np.isnan(table.values[:, j]))
            lost = lost[lost < kept.max(initial=0)]
            heirs = kept[np.searchsorted(kept, lost)]
            np.add.at(values[:, j], heirs, table.values[lost, j])
            name = table["series"].values[j]
            marks += [Mark(time, name, Status.SPANS_GAP) for time in table["time"].values[np.unique(heirs)]]
        return self.with_table(table.copy(data=values))._replace(marks=tuple(marks))

    def on_days(self, keep: Flags) -> "Quotes":
        """With those rows of `table` alone, and no move lost."""
        if keep.all():
            return self
        table = self.without(np.broadcast_to(~keep[:, None], self.table.shape)).table
        return self.with_table(table.isel(time=keep))

    def until(self, time: np.datetime64) -> "Quotes":
        return self._replace(returns=self.returns.isel(time=self.returns["time"].values <= time))

    def after(self, time: np.datetime64) -> "Quotes":
        return self._replace(returns=self.returns.isel(time=self.returns["time"].values > time))


@checked
def read_returns(
    source: Source,
    *,
    values: Values | None = None,
    percent: bool | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    column: str | None = None,
    sheet: str | None = None,
) -> xr.DataArray:
    """Read log-returns (time, series) from a file, folder or pattern, or from a table in memory.

    A return runs from the series' last price, so the one after a gap covers it.
    The source holds prices unless it says otherwise. The options settle what detection cannot.
    """
    column, sheet = (each if each is None else str(each) for each in (column, sheet))
    return read_history(source, ReadOptions(values, percent, date_order, decimal, column, sheet)).returns


def read_history(source: Source, options: ReadOptions, caller: Caller = _OF_PRICES) -> Quotes:
    """Quotes with at least one return."""
    quotes = _read(source, options, _NO_OPTIONS, caller)
    if not len(quotes.returns):
        raise InputError(f"{_name_of(source)}: too few rows to give a return. Supply more history.")
    return quotes


def load_quotes(source: Source, fallback: ReadOptions = _NO_OPTIONS, **read_options: Any) -> Quotes:
    """Quotes from a source of any length; an object in memory holds log-returns unless told otherwise.

    `fallback`, as found in an earlier file, settles only what this source leaves open.
    """
    options = ReadOptions(**read_options)
    if isinstance(source, str | PathLike):
        options = options._replace(
            column=options.column or fallback.column, sheet=options.sheet or fallback.sheet
        )
        return _read(source, options, fallback, _OF_PRICES)
    # An object shows nothing about how later files will be written.
    return _read(source, options, fallback, _OF_LOG_RETURNS)._replace(found=options)


def _name_of(source: Source) -> str:
    return str(source) if isinstance(source, str | PathLike) else "the table"


def _read(source: Source, options: ReadOptions, fallback: ReadOptions, caller: Caller) -> Quotes:
    options.check()
    if isinstance(source, str | PathLike):
        table = table_of_files(Path(source), options, fallback, caller)
    else:
        table = table_of_object(source, options, fallback, caller)
    # A store saves a reading whether or not anyone confirmed it, so `fallback` settles no doubt.
    if not options.values and table.found.values != "levels":
        warn_if_levels(table, caller)
    if table.found.values == "levels":
        values = _labelled(table.numbers, table.days, table.series).rename("value")
        return Quotes(values, None, table.found, tuple(table.notes), levels=True)
    if table.found.values != "prices":
        returns = _labelled(table.numbers, table.days, table.series)
        spanning = isinstance(source, xr.DataArray) and source.attrs.get("gaps") == _SPANNING["gaps"]
        quotes = Quotes(returns, None, table.found, tuple(table.notes), spanning)
        return quotes._replace(in_percent=bool(table.found.percent), percent_signs=table.percent_signs)
    table = without_closed_days(table)
    if not len(table.days):
        raise InputError(f"{table.source}: no row has a price. Supply more history.")
    quotes = Quotes.of_prices(_labelled(table.numbers, table.days, table.series))
    return quotes._replace(found=table.found, notes=tuple(table.notes))


def _labelled(table: ArrayLike, days: ArrayLike, names: ArrayLike) -> xr.DataArray:
    return xr.DataArray(
        np.ascontiguousarray(table),
        dims=("time", "series"),
        coords={"time": np.array(days, dtype="datetime64[ns]"), "series": np.array(names, dtype=object)},
        name="log_return",
    )
