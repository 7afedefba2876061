"""Log-returns, from a wide CSV or from an array already in memory."""

from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from sgdlm.config import Values
from sgdlm.errors import InputError
from sgdlm.io.cells import parse_date, parse_numbers, read_table

# The value at or below which no log-return exists, and what to say about it.
_FLOORS = {
    "prices": (0.0, "price {} is not positive. If the file holds returns, pass --values returns."),
    "returns": (-1.0, "return {} loses everything or more. If the file holds percentages, pass --percent."),
    "log-returns": (-np.inf, ""),
}


class Quotes(NamedTuple):
    """Log-returns (time, series), and the prices that they came from if the input held prices."""

    returns: xr.DataArray
    prices: xr.DataArray | None = None

    @staticmethod
    def of_prices(prices: xr.DataArray) -> "Quotes":
        """A return needs the prices of both its own row and the row before."""
        table = prices.values
        returns = _labelled(
            np.log(table[1:] / table[:-1]), prices["time"].values[1:], prices["series"].values.tolist()
        )
        return Quotes(returns, prices)

    def until(self, time: np.datetime64) -> "Quotes":
        return self._replace(returns=self.returns.isel(time=self.returns["time"].values <= time))

    def after(self, time: np.datetime64) -> "Quotes":
        return self._replace(returns=self.returns.isel(time=self.returns["time"].values > time))


def read_returns(
    source: str | PathLike[str], *, values: Values | None = None, percent: bool | None = None
) -> xr.DataArray:
    """Read log-returns (time, series) from a CSV with ISO dates first, then one column per series.

    The file holds prices unless `values` says otherwise, and may be compressed (.gz, .bz2, .xz).
    An empty cell is missing. A return needs the prices of both its own row and the row before.
    """
    returns = _read_quotes(Path(source), values, percent).returns
    if not len(returns):
        raise InputError(f"{source}: too few rows to give a return. Supply more history.")
    return returns


def _read_quotes(path: Path, values: Values | None = None, percent: bool | None = None) -> Quotes:
    values = values or "prices"
    if values not in get_args(Values):
        raise InputError(f"values = {values!r} is unknown. Choose from {', '.join(get_args(Values))}.")
    if percent and values == "prices":
        raise InputError(f"{path}: prices cannot be in percent. Pass --values returns, or drop --percent.")
    days, names, table = _read_wide(path, values, unit=100.0 if percent else 1.0)
    if not days:
        raise InputError(f"{path}: too few rows to give a return. Supply more history.")
    if values == "prices":
        return Quotes.of_prices(_labelled(table, days, names))
    return Quotes(_labelled(np.log1p(table) if values == "returns" else table, days, names))


def _read_wide(path: Path, values: Values, unit: float) -> tuple[list[date], list[str], NDArray[np.float64]]:
    (date_column, *names), rows = read_table(path)
    if not names:
        raise InputError(f"{path}, line 1: only one column. Separate the dates and series with commas.")
    floor, complaint = _FLOORS[values]
    days: list[date] = []
    table = []
    for line, (day_text, *cells) in rows:
        place = f"{path}, line {line}"
        date_place = f"{place}, column {date_column or 1}"
        day = parse_date(day_text, date_place)
        if days and day <= days[-1]:
            raise InputError(f"{date_place}: {_out_of_order(day, days[-1])}")
        numbers = parse_numbers(cells, names, place) / unit
        if (too_low := np.flatnonzero(numbers <= floor)).size:
            raise InputError(f"{place}, column {names[too_low[0]]}: {complaint.format(cells[too_low[0]])}")
        days.append(day)
        table.append(numbers)
    return days, names, np.array(table)


def load_quotes(source: str | PathLike[str] | pd.DataFrame | xr.DataArray, **read_options: Any) -> Quotes:
    """Checked log-returns (time, series), from a file or from a DataFrame or DataArray of log-returns."""
    if isinstance(source, str | PathLike):
        return _read_quotes(Path(source), **read_options)
    if read_options.get("values") not in (None, "log-returns") or read_options.get("percent"):
        raise InputError("values and percent apply to files only. Convert the array to log-returns first.")
    frame = _as_frame(source)
    if frame.empty:
        raise InputError("returns: the table is empty. Supply at least one day and one series.")
    days, names = _checked_days(frame.index), _checked_names(frame.columns)
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "fiu":
            raise InputError(f"returns, series {name}: holds {dtype}, not numbers. Convert or drop it.")
    table = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    if np.isinf(table).any():
        row, column = np.argwhere(np.isinf(table))[0]
        raise InputError(
            f"returns, {days[row].date()}, series {names[column]}: the value is infinite. "
            "Correct it, or use NaN for a missing one."
        )
    return Quotes(_labelled(table, days, names))


def _as_frame(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, xr.DataArray):
        raise InputError(
            f"returns: cannot use a {type(source).__name__}. Give a path, DataFrame or DataArray."
        )
    if set(source.dims) != {"time", "series"}:
        raise InputError(f"returns: the dimensions are {source.dims}. Name them 'time' and 'series'.")
    return source.transpose("time", "series").to_pandas()


def _checked_days(index: pd.Index) -> pd.DatetimeIndex:
    if index.inferred_type not in ("datetime64", "datetime", "date") or index.hasnans:
        raise InputError("returns: not every row is labelled with a date. Index the rows by a DatetimeIndex.")
    # A row stands for its local trading day, whatever the hour of the close.
    days = pd.DatetimeIndex(index).tz_localize(None).normalize()
    if (late := np.flatnonzero(days[1:] <= days[:-1])).size:
        raise InputError(f"returns: {_out_of_order(days[late[0] + 1].date(), days[late[0]].date())}")
    return days


def _checked_names(columns: pd.Index) -> list[str]:
    for name in columns:
        if not isinstance(name, str) or not name:
            raise InputError(f"returns: {name!r} is not a series name. Label every series with text.")
    if columns.has_duplicates:
        raise InputError(f"returns: series {columns[columns.duplicated()][0]} is repeated. Keep one of them.")
    return [str(name) for name in columns]


def _out_of_order(day: date, previous: date) -> str:
    if day == previous:
        return f"date {day} is repeated. Keep one row for each day."
    return f"date {day} comes after {previous}. Sort the rows, oldest first."


def _labelled(table: ArrayLike, days: list[date] | pd.DatetimeIndex, names: list[str]) -> xr.DataArray:
    return xr.DataArray(
        np.ascontiguousarray(table),
        dims=("time", "series"),
        coords={"time": np.array(days, dtype="datetime64[ns]"), "series": np.array(names, dtype=object)},
        name="log_return",
    )
