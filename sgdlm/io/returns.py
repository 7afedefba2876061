"""Log-returns, from files as people have them or from tables already in memory."""

from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sgdlm.config import DateOrder, DecimalMark, Values
from sgdlm.errors import InputError
from sgdlm.io.reading.meaning import interpreted, without_closed_days
from sgdlm.io.reading.options import ReadOptions
from sgdlm.io.reading.sources import find_files, grid_of_file, grid_of_object
from sgdlm.io.reading.table import Table, merged, table_of

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset

_NO_OPTIONS = ReadOptions()


class Quotes(NamedTuple):
    """Log-returns (time, series), and the prices that they came from if the input held prices."""

    returns: xr.DataArray
    prices: xr.DataArray | None = None
    found: ReadOptions = _NO_OPTIONS  # how the input was written
    notes: tuple[str, ...] = ()  # the same, and what was dropped, in words

    @staticmethod
    def of_prices(prices: xr.DataArray) -> "Quotes":
        """A return needs the prices of both its own row and the row before."""
        ratios = prices.values[1:] / prices.values[:-1]
        returns = _labelled(np.log(ratios, out=ratios), prices["time"].values[1:], prices["series"].values)
        return Quotes(returns, prices)

    def until(self, time: np.datetime64) -> "Quotes":
        return self._replace(returns=self.returns.isel(time=self.returns["time"].values <= time))

    def after(self, time: np.datetime64) -> "Quotes":
        return self._replace(returns=self.returns.isel(time=self.returns["time"].values > time))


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
    """Read log-returns (time, series) from a file, folder or pattern, or from a pandas or xarray object.

    The source holds prices unless it says otherwise. The options settle what detection cannot.
    """
    return read_history(source, ReadOptions(values, percent, date_order, decimal, column, sheet)).returns


def read_history(source: Source, options: ReadOptions) -> Quotes:
    """Quotes with at least one return."""
    quotes = _read(source, options, _NO_OPTIONS, "prices")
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
        return _read(source, options, fallback, "prices")
    # An object shows nothing about how later files will be written.
    return _read(source, options, fallback, "log-returns")._replace(found=options)


def _name_of(source: Source) -> str:
    return str(source) if isinstance(source, str | PathLike) else "the table"


def _read(source: Source, options: ReadOptions, fallback: ReadOptions, default: Values) -> Quotes:
    options.check()
    if isinstance(source, str | PathLike):
        table = _read_files(Path(source), options, fallback)
    else:
        table = interpreted(
            table_of(grid_of_object(source, options), options, fallback), options, fallback, default
        )
    if table.found.values != "prices":
        return Quotes(
            _labelled(table.numbers, table.days, table.series), None, table.found, tuple(table.notes)
        )
    table = without_closed_days(table)
    if not len(table.days):
        raise InputError(f"{table.source}: no row has a price. Supply more history.")
    quotes = Quotes.of_prices(_labelled(table.numbers, table.days, table.series))
    return quotes._replace(found=table.found, notes=tuple(table.notes))


def _read_files(path: Path, options: ReadOptions, fallback: ReadOptions) -> Table:
    tables = [
        interpreted(table_of(grid_of_file(file, options), options, fallback), options, fallback, "prices")
        for file in find_files(path)
    ]
    if len({table.found.values == "prices" for table in tables}) > 1:
        raise InputError(f"{path}: some files hold prices and others returns. Pass --values or --column.")
    return tables[0] if len(tables) == 1 else merged(tables, str(path))


def _labelled(table: ArrayLike, days: ArrayLike, names: ArrayLike) -> xr.DataArray:
    return xr.DataArray(
        np.ascontiguousarray(table),
        dims=("time", "series"),
        coords={"time": np.array(days, dtype="datetime64[ns]"), "series": np.array(names, dtype=object)},
        name="log_return",
    )
