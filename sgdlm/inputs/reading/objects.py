"""Make grids of tables in memory: pandas, xarray, and all that Arrow can take, such as Polars."""

import math
from collections.abc import Mapping
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from sgdlm import limits
from sgdlm.errors import InputError
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.columns import texts_of
from sgdlm.inputs.reading.dates import Form, form_of, is_spelt_out
from sgdlm.inputs.reading.grid import Grid, NoRowsError
from sgdlm.inputs.reading.layout import choose_field
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.inputs.reading.orientation import dates_across, split_at_dates, transposed

_SERIAL_DIGITS = 5  # An index of such numbers more likely counts rows than days.
_ROWS_SEARCHED, _LABELS_SEARCHED = 20, 13


def as_pandas(table: object) -> object:
    """Convert a table of Polars, Arrow or the like to pandas. Return anything else as it is."""
    if type(table).__name__ == "LazyFrame" and hasattr(table, "collect"):
        table = _collected(table)
    labelled = isinstance(table, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset)
    if labelled or not hasattr(table, "__arrow_c_stream__"):
        return table
    try:
        stream = pa.RecordBatchReader.from_stream(table)
    except pa.ArrowInvalid:  # It is a lone column.
        return pa.chunked_array(table).to_pandas()
    batches, rows = [], 0
    for batch in stream:
        _check_either_way("the table", rows := rows + len(batch), len(stream.schema))
        batches.append(batch)
    return pa.Table.from_batches(batches, stream.schema.remove_metadata()).to_pandas()


def _collected(query: Any) -> object:
    import polars

    _check_either_way("the table", query.select(polars.len()).collect().item(), len(query.collect_schema()))
    return query.collect()


def _check_either_way(source: str, rows: int, columns: int) -> None:
    """Check a table whose dates may yet run down or across."""
    limits.check_table(source, max(rows, columns), min(rows, columns))


def grids_of_object(
    table: object, options: ReadOptions, source: str = "the table", name: str = "series"
) -> list[Grid]:
    if isinstance(table, xr.Dataset):
        table = _variable(table, options.column, source)
    title = str(table.name or "") if isinstance(table, xr.DataArray) else ""
    frame = _as_frame(table, source, name)
    if frame.empty:
        raise NoRowsError(f"{source} is empty. Supply at least one day and one series.")
    _check_either_way(source, *frame.shape)
    dated = names.key(str(frame.index.name)) in names.PERIODS | names.DATES
    levels = 0 if isinstance(frame.index, pd.RangeIndex) and not dated else frame.index.nlevels
    index = [pd.Series(frame.index.get_level_values(level)) for level in range(levels)]
    labels = [str(level.name or f"level {number}" * (len(index) > 1)) for number, level in enumerate(index)]
    head = [
        (1, labels + [text.strip() for text in _texts(frame.columns.get_level_values(level))])
        for level in range(frame.columns.nlevels)
    ]
    first_columns = islice(chain(index, (column for _, column in frame.items())), _LABELS_SEARCHED)
    first_cells = [texts_of(_as_arrow(column.iloc[:_ROWS_SEARCHED])) for column in first_columns]
    if not (across := dates_across(head[-1][1], list(zip(*first_cells, strict=True)))):
        limits.check_table(source, *frame.shape)
    columns = [_as_arrow(column) for column in (*index, *(column for _, column in frame.items()))]
    if across:
        return [transposed(source, name, head[-1][1], columns, across)]
    dates, lines = _date_column(head[-1][1], head[0][1], columns, source), np.arange(1, len(frame) + 1)
    return split_at_dates(Grid(source, name, head, columns, lines, dates, unit="row", field=title))


def _as_frame(table: object, source: str, name: str) -> pd.DataFrame:
    table = _unlabelled(table, source) if isinstance(table, xr.DataArray) else as_pandas(table)
    if isinstance(table, Mapping) and table and all(isinstance(each, pd.Series) for each in table.values()):
        if not all(each.index.is_unique for each in table.values()):
            raise InputError(f"{source}: a series has a date twice. Keep one row for each day and series.")
        first, *others = (each.index for each in table.values())
        limits.check_table(source, first.append(others).nunique(), len(table))
        table = pd.DataFrame(table)
    if isinstance(table, pd.Series):
        unnamed = "value" if table.index.nlevels > 1 else name
        table = table.to_frame(unnamed if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"cannot read a {type(table).__name__}. Give a path, or a table with dates from pandas, Polars, "
            "Arrow or xarray."
        )
    return table


def _variable(dataset: xr.Dataset, column: str | None, source: str) -> xr.DataArray:
    variables = list(map(str, dataset.data_vars))
    if not variables:
        raise NoRowsError(f"{source} is empty. Supply at least one day and one series.")
    if all(dataset[name].ndim == 1 for name in variables):
        limits.check_table(source, math.prod(dataset[variables].sizes.values()), len(variables))
        limits.check_unpacked(source, dataset.nbytes)
        return dataset.to_dataarray("series")
    return dataset[choose_field(variables, ReadOptions(column=column), source)]


def _unlabelled(array: xr.DataArray, source: str) -> pd.Series | pd.DataFrame:
    times = [dim for dim in array.dims if array[dim].dtype.kind == "M" or names.key(str(dim)) in names.DATES]
    if len(times) != 1 or array.ndim > 2 or not set(array.dims) <= set(array.coords):
        raise InputError(f"{source}: the dimensions are {array.dims}. Give labelled 'time' and 'series'.")
    days = array.sizes[times[0]]
    limits.check_table(source, days, array.size // max(days, 1))
    return array.transpose(times[0], ...).to_pandas()


def _texts(labels: pd.Index) -> list[str]:
    """Write labels as text. A period becomes its last day, and a timestamp keeps its hour and zone."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.end_time.normalize()
    if isinstance(labels, pd.DatetimeIndex):
        return labels.astype(str).where(labels.notna(), "").tolist()
    return ["" if label is None or label is pd.NA else str(label) for label in labels]


def _as_arrow(column: pd.Series) -> pa.ChunkedArray:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        codes, stamps = pd.factorize(column, use_na_sentinel=False)
        texts = pa.array(_texts(stamps), pa.string())
        return pa.chunked_array([pa.DictionaryArray.from_arrays(codes.astype(np.int32), texts)])
    if column.dtype.kind not in "fiub":
        column = column.astype("string")
    cells = pa.array(column, from_pandas=True)
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _date_column(headings: list[str], upper: list[str], columns: list[pa.ChunkedArray], source: str) -> int:
    firsts = [str(column[0].as_py()) for column in columns]
    keys = [{names.key(a), names.key(b)} for a, b in zip(headings, upper, strict=True)]
    tests = (
        lambda j: keys[j] & names.DATES and form_of(firsts[j]),
        lambda j: form_of(firsts[j]) is Form.DAY,
        lambda j: is_spelt_out(firsts[j]),
        lambda j: keys[j] & names.PERIODS and form_of(firsts[j]),
        lambda j: not headings[j] and form_of(firsts[j]) and len(firsts[j]) != _SERIAL_DIGITS,
    )
    for is_dated in tests:
        if (found := next(filter(is_dated, range(len(columns))), None)) is not None:
            return found
    raise InputError(f"{source}: the rows have no dates. Index them by a DatetimeIndex.")
