"""Every kind of container as grids of cells: folders, text, workbooks, Parquet, NetCDF, Zarr and objects."""

import csv
import glob
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from sgdlm import limits
from sgdlm.errors import InputError
from sgdlm.io.reading import names
from sgdlm.io.reading.dates import looks_like_date
from sgdlm.io.reading.grid import Grid, grid_of_text
from sgdlm.io.reading.layout import choose_field
from sgdlm.io.reading.options import ReadOptions
from sgdlm.io.reading.text import read_text

_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|xls[xm]?|parquet|pq|nc4?|zarr|gz|bz2|xz|zip))+$", re.IGNORECASE)


def find_files(path: Path) -> list[Path]:
    """The file itself, or the tables in a folder or matching a pattern."""
    if path.is_dir() and not _is_zarr(path) and path.suffix != ".parquet":
        found = [file for file in path.iterdir() if _SUFFIXES.search(file.name)]
    elif not path.exists() and re.search(r"[*?\[]", str(path)):
        found = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    else:
        return [path]
    if not (files := sorted(file for file in found if not file.name.startswith((".", "~$")))):
        raise InputError(f"{path}: no price files there. Check the path.")
    limits.check_table(str(path), 0, len(files))
    return files


def _is_zarr(path: Path) -> bool:
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


def grid_of_file(path: Path, options: ReadOptions) -> Grid:
    source, name, suffix = str(path), _SUFFIXES.sub("", path.name), path.suffix.lower()
    if suffix in (".xlsx", ".xlsm", ".xls"):
        with _reading(path):
            text = _sheet_as_text(path, options.sheet)
        return grid_of_text(text, source, name)
    if suffix in (".parquet", ".pq"):
        with _reading(path):
            return grid_of_object(_read_parquet(path), options, source, name)
    if suffix in (".nc", ".nc4") or _is_zarr(path):
        engine = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
        with _reading(path), xr.open_dataset(path, **engine) as dataset:  # type: ignore[arg-type]
            return grid_of_object(dataset, options, source, name)
    return grid_of_text(read_text(path), source, name)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{path}: cannot read it: {cause:.150}. Check the file, or save it as CSV."
        ) from None


def _sheet_as_text(path: Path, sheet: str | None) -> bytes:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            limits.check_unpacked(str(path), sum(member.file_size for member in archive.infolist()))
    with CalamineWorkbook.from_path(path) as book:
        filled = [name for name in book.sheet_names if sheet or book.get_sheet_by_name(name).height > 1]
        if sheet not in filled and (sheet or len(filled) != 1):
            raise InputError(f"{path}: pass --sheet with one of its sheets: {', '.join(book.sheet_names)}.")
        rows = book.get_sheet_by_name(sheet or filled[0]).to_python(skip_empty_area=False)
    text = io.StringIO()
    csv.writer(text).writerows([_cell_text(cell) for cell in row] for row in rows)
    return text.getvalue().encode()


def _cell_text(cell: object) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    return (
        str(int(cell)) if isinstance(cell, float) and cell.is_integer() else " ".join(str(cell).splitlines())
    )


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    files = list(path.rglob("*.parquet")) if path.is_dir() else [path]
    sizes = [parquet.read_metadata(file) for file in files]
    limits.check_table(
        str(path), sum(size.num_rows for size in sizes), max(size.num_columns for size in sizes)
    )
    groups = (size.row_group(index) for size in sizes for index in range(size.num_row_groups))
    limits.check_unpacked(str(path), sum(group.total_byte_size for group in groups))
    return pd.read_parquet(path)


def grid_of_object(
    table: object, options: ReadOptions, source: str = "the table", name: str = "series"
) -> Grid:
    if isinstance(table, xr.Dataset):
        table = _variable(table, options.column, source)
    title = str(table.name or "") if isinstance(table, xr.DataArray) else ""
    if isinstance(table, xr.DataArray):
        table = _as_pandas(table, source)
    if isinstance(table, pd.Series):
        table = table.to_frame(name if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"cannot read a {type(table).__name__}. Give a path, or a pandas or xarray object.")
    if table.empty:
        raise InputError(f"{source} is empty. Supply at least one day and one series.")
    limits.check_table(source, *table.shape)
    levels = [] if isinstance(table.index, pd.RangeIndex) else range(table.index.nlevels)
    index = [pd.Series(table.index.get_level_values(level)) for level in levels]
    columns = [_as_arrow(column) for column in (*index, *(column for _, column in table.items()))]
    head = [
        (1, [str(level.name or "") for level in index] + [str(cell).strip() for cell in labels])
        for labels in map(table.columns.get_level_values, range(table.columns.nlevels))
    ]
    dates = _date_column(head[0][1], columns, source)
    lines = np.arange(1, len(table) + 1)
    return Grid(source, name, head, columns, lines, dates, unit="row", field=title)


def _variable(dataset: xr.Dataset, column: str | None, source: str) -> xr.DataArray:
    variables = list(map(str, dataset.data_vars))
    if all(dataset[name].ndim == 1 for name in variables):
        limits.check_unpacked(source, dataset.nbytes)
        return dataset.to_dataarray("series")
    return dataset[choose_field(variables, ReadOptions(column=column), source)]


def _as_pandas(array: xr.DataArray, source: str) -> pd.Series | pd.DataFrame:
    times = [dim for dim in array.dims if array[dim].dtype.kind == "M" or names.key(str(dim)) in names.DATES]
    if len(times) != 1 or array.ndim > 2 or not set(array.dims) <= set(array.coords):
        raise InputError(f"{source}: the dimensions are {array.dims}. Give labelled 'time' and 'series'.")
    days = array.sizes[times[0]]
    limits.check_table(source, days, array.size // max(days, 1))
    return array.transpose(times[0], ...).to_pandas()


def _as_arrow(column: pd.Series) -> pa.ChunkedArray:
    if column.dtype.kind == "M":
        # A row stands for its local trading day, whatever the hour of the close.
        return pa.chunked_array([pa.array(column.dt.tz_localize(None).to_numpy().astype("datetime64[D]"))])
    if column.dtype.kind not in "fiub":
        column = column.astype("string")
    cells = pa.array(column, from_pandas=True)
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _date_column(headings: list[str], columns: list[pa.ChunkedArray], source: str) -> int:
    named = [index for index, heading in enumerate(headings) if names.key(heading) in names.DATES]
    for index in (*named, *range(len(columns))):
        if looks_like_date(str(columns[index][0].as_py()), serials=index in named):
            return index
    raise InputError(f"{source}: the rows have no dates. Index them by a DatetimeIndex.")
