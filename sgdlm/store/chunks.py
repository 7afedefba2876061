"""Appending to one Zarr array without disturbing what is committed.

Zarr's own writes are not synced, and merge new values into whatever a chunk held, including what a killed
run left beyond the committed shape. So Zarr is given only whole chunks, made of fill, committed values and
new values, and encodes them in memory. Their bytes depend on nothing else.
"""

import json
import re
import zlib
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import LocalStore, MemoryStore, StorePath

from sgdlm.errors import InputError
from sgdlm.store.durable import replace_file, sync_to_disk
from sgdlm.store.metadata import CHUNK_KEYS, SPARE_KEYS, Metadata, chunk_counts, chunk_shape_of, new_array
from sgdlm.store.schema import COORDINATES, DECLARED, leading

_TIME_ATTRS = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_CHUNK_NAME = re.compile(r"c(\.\d+)+")


def empty_array(name: str, shape: Sequence[int], attrs: Metadata) -> Metadata:
    """Zarr metadata for a declared variable or coordinate, of length 0 along its first dimension."""
    variable = DECLARED[name]
    chunk_shape = [chunk or max(size, 1) for chunk, size in zip(variable.chunks, shape, strict=True)]
    dtype = {"object": "string", "datetime64[ns]": "int64"}.get(variable.dtype, variable.dtype)
    return new_array(
        shape=(0, *shape[1:]),
        chunks=tuple(chunk_shape),
        dtype=dtype,
        fill_value=np.int64(variable.fill) if variable.holds_times else variable.fill,
        # Floats hardly compress, and a higher level only slows the night. The checksum exposes damage.
        compressors=ZstdCodec(level=1, checksum=True),
        chunk_key_encoding=CHUNK_KEYS,
        dimension_names=variable.dims,
        attributes=attrs | (_TIME_ATTRS if variable.holds_times else {}),
    )


def append(directory: Path, array: Metadata, values: np.ndarray) -> Metadata:
    """Write `values` after the committed end of the first dimension; return the metadata that shows them."""
    start, step = array["shape"][0], chunk_shape_of(array)[0]
    first = start // step * step
    longer = array | {"shape": [start + len(values), *values.shape[1:]]}
    rows = _blank_chunks(directory, longer, first)
    if start > first:
        committed = read_rows(directory, array, first)
        rows[leading(committed.shape)] = committed
    rows[start - first :][leading(values.shape)] = values
    for name, content in _encoded(longer, first, rows).items():
        replace_file(directory / name, content)
    return longer


def read_rows(directory: Path, array: Metadata, start: int = 0) -> np.ndarray:
    """Read the committed values from row `start` on, and refuse if a chunk of them is missing."""
    for file in _files(directory, array, start):
        if not file.exists():
            raise _damaged(file)
    return _read(directory, array, start)


def first_checked_row(name: str, array: Metadata) -> int:
    """A checksum covers a whole coordinate, and of a variable the rows that share a chunk with its last."""
    step = chunk_shape_of(array)[0]
    return 0 if name in COORDINATES else max(array["shape"][0] - 1, 0) // step * step


def last_rows(directory: Path, array: Metadata) -> np.ndarray:
    """The committed values that a checksum covers. As in Zarr, a missing chunk reads as fill."""
    return _read(directory, array, first_checked_row(directory.name, array))


def checksum(name: str, values: np.ndarray) -> int:
    """Of the values, however they were encoded."""
    dtype = np.dtype(DECLARED[name].dtype)
    if dtype.kind == "O":
        return zlib.crc32(json.dumps(values.tolist()).encode())
    if dtype.kind == "f" and (gaps := np.isnan(values)).any():
        values = np.where(gaps, np.nan, values)  # NaN has many bit patterns.
    return zlib.crc32(np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data)


def missing_chunks(directory: Path, array: Metadata) -> list[Path]:
    """List those of the last rows' chunks that have no file."""
    return [
        file
        for file in _files(directory, array, first_checked_row(directory.name, array))
        if not file.exists()
    ]


def write_missing_chunks(directory: Path, array: Metadata) -> None:
    """Write them as fill, so that from here on a missing chunk is a lost one."""
    if files := missing_chunks(directory, array):
        first = first_checked_row(directory.name, array)
        blank = _encoded(array, first, _blank_chunks(directory, array, first))
        directory.mkdir(exist_ok=True)
        for file in files:
            replace_file(file, blank[file.name])
        sync_to_disk(directory)


def check_last_chunks(directory: Path, array: Metadata) -> None:
    """Refuse if a chunk of the last rows is missing or damaged. Zarr would read a missing one as fill."""
    read_rows(directory, array, first_checked_row(directory.name, array))


def remove_uncommitted_chunks(directory: Path, array: Metadata) -> None:
    counts = chunk_counts(array)
    for file in list(directory.iterdir()):
        if _CHUNK_NAME.fullmatch(file.name):
            index = map(int, file.name.split(".")[1:])
            if any(i >= count for i, count in zip(index, counts, strict=True)):
                file.unlink()


def _files(directory: Path, array: Metadata, start: int) -> Iterator[Path]:
    """Name the chunks that hold the rows from `start` on."""
    prefix = [] if array["chunk_key_encoding"] == SPARE_KEYS else ["c"]
    rows, *others = chunk_counts(array)
    for index in product(range(start // chunk_shape_of(array)[0], rows), *map(range, others)):
        yield directory / ".".join([*prefix, *map(str, index)])


def _blank_chunks(directory: Path, array: Metadata, first: int) -> np.ndarray:
    """Return the array's chunks from row `first` on, whole and holding only fill."""
    rows, *others = np.multiply(chunk_counts(array), chunk_shape_of(array))
    return np.full((rows - first, *others), DECLARED[directory.name].fill, DECLARED[directory.name].dtype)


def _encoded(array: Metadata, first: int, rows: np.ndarray) -> dict[str, bytes]:
    """Encode whole chunks that begin at row `first`, and return them by their files' names."""
    files: dict = {}
    padded: Any = array | {"shape": [first + len(rows), *rows.shape[1:]]}
    target = zarr.AsyncArray(padded, StorePath(MemoryStore(files)), {"write_empty_chunks": True})
    zarr.Array(target)[first:] = rows.view(np.int64) if rows.dtype.kind == "M" else rows
    return {name: content.to_bytes() for name, content in files.items()}


def _read(directory: Path, array: Metadata, start: int) -> np.ndarray:
    path = StorePath(LocalStore(directory.parent, read_only=True), directory.name)
    try:
        values = np.asarray(zarr.Array.from_dict(path, array)[start:])
    except (RuntimeError, ValueError) as error:
        raise _damaged(directory) from error
    return values.astype(DECLARED[directory.name].dtype, copy=False)


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: a chunk is missing or damaged. Restore it from a backup, or run into a new store."
    )
