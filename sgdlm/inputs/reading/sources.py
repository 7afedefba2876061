"""Find an input's files, and make grids of workbooks, Parquet, NetCDF and Zarr."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from sgdlm import limits
from sgdlm.errors import InputError
from sgdlm.inputs.reading.delimited import grids_of_text
from sgdlm.inputs.reading.grid import Grid
from sgdlm.inputs.reading.objects import grids_of_object
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.inputs.reading.workbooks import sheet_as_text

_WORKBOOKS, _PARQUET = (".xlsx", ".xlsm", ".xls"), (".parquet", ".pq")
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|xls[xm]?|parquet|pq|nc4?|zarr|gz|bz2|xz|zip))+$", re.IGNORECASE)


def find_files(path: Path) -> list[Path]:
    """Return the file itself, or the tables in a folder or that match a pattern."""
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


def name_of(path: Path) -> str:
    return _SUFFIXES.sub("", path.name)


def is_container(path: Path) -> bool:
    """Tell a workbook, Parquet, NetCDF or Zarr from delimited text."""
    return path.suffix.lower() in (*_WORKBOOKS, *_PARQUET, ".nc", ".nc4") or _is_zarr(path)


def grids_of_container(path: Path, options: ReadOptions) -> list[Grid]:
    source, name, suffix = str(path), name_of(path), path.suffix.lower()
    if suffix in _WORKBOOKS:
        with _reading(path):
            text = sheet_as_text(path, options.sheet)
        return grids_of_text(text, source, name)
    if suffix in _PARQUET:
        with _reading(path):
            return grids_of_object(_read_parquet(path), options, source, name)
    engine: dict[str, Any] = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
    # An ordinary opening loads the coordinates, however long they are.
    with (
        _reading(path),
        xr.open_dataset(path, decode_cf=False, create_default_indexes=False, **engine) as raw,
    ):
        limits.check_table(source, max(raw.sizes.values(), default=0), 1)
    with _reading(path), xr.open_dataset(path, **engine) as dataset:
        return grids_of_object(dataset, options, source, name)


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


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    files = list(path.rglob("*.parquet")) if path.is_dir() else [path]
    sizes = [parquet.read_metadata(file) for file in files]
    rows, columns = sum(size.num_rows for size in sizes), max(size.num_columns for size in sizes)
    limits.check_table(str(path), rows, columns)
    groups = (size.row_group(index) for size in sizes for index in range(size.num_row_groups))
    limits.check_unpacked(str(path), sum(group.total_byte_size for group in groups))
    # Those sizes count a repeated text once.
    unpacked = 0
    for file in files:
        with parquet.ParquetFile(file) as opened:
            texts = [column.path for column in opened.schema if column.physical_type == "BYTE_ARRAY"]
            for batch in opened.iter_batches(columns=texts):
                limits.check_unpacked(str(path), unpacked := unpacked + batch.nbytes)
    return pd.read_parquet(path)
