"""Appending to one Zarr array without disturbing what is committed.

Zarr's own writes are not synced, and merge new values into whatever a chunk held, including what a killed
run left beyond the committed shape. Here a chunk is rebuilt from fill, committed values and new values,
so its bytes depend on nothing else.
"""

import json
import re
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from numcodecs import VLenUTF8, Zstd
from zarr.codecs import ZstdCodec

from sgdlm.errors import InputError
from sgdlm.store.durable import replace_file, sync_to_disk
from sgdlm.store.metadata import CHUNK_KEYS, SPARE_KEYS, Metadata, chunk_counts, chunk_shape_of, new_array
from sgdlm.store.schema import COORDINATES, DECLARED, leading

_TIME_ATTRS = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
# Floats hardly compress, and a higher level only slows the night. The checksum exposes a damaged chunk.
_ZSTD = Zstd(level=1, checksum=True)
_CHUNK_NAME = re.compile(r"c(\.\d+)+")


def empty_array(name: str, shape: Sequence[int], attrs: Metadata) -> Metadata:
    """Zarr metadata for a declared variable or coordinate, of length 0 along its first dimension."""
    variable = DECLARED[name]
    chunk_shape = [chunk or max(size, 1) for chunk, size in zip(variable.chunks, shape, strict=True)]
    dtype = {"object": "string", "datetime64[ns]": "int64"}.get(variable.dtype, variable.dtype)
    return _encoding(dtype, int(np.int64(variable.fill)) if variable.holds_times else variable.fill) | {
        "shape": [0, *shape[1:]],
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "dimension_names": list(variable.dims),
        "attributes": attrs | (_TIME_ATTRS if variable.holds_times else {}),
    }


@cache
def _encoding(dtype: str, fill: object) -> Metadata:
    """Ask Zarr, which is slow, once for all the arrays of this type and fill."""
    compressor = ZstdCodec(level=_ZSTD.level, checksum=True)
    return new_array(
        shape=(0,), dtype=dtype, fill_value=fill, compressors=compressor, chunk_key_encoding=CHUNK_KEYS
    )


def append(directory: Path, array: Metadata, values: np.ndarray) -> Metadata:
    """Write `values` after the committed end of the first dimension; return the metadata that shows them."""
    chunk_shape = chunk_shape_of(array)
    start = array["shape"][0]
    longer = array | {"shape": [start + len(values), *values.shape[1:]]}
    counts = chunk_counts(longer)
    for index in product(range(start // chunk_shape[0], counts[0]), *map(range, counts[1:])):
        chunk = _committed_chunk(directory, array, index)
        first, *corner = _corner(index, chunk_shape)
        rows = slice(max(first - start, 0), first + chunk_shape[0] - start)
        new = values[(rows, *(slice(at, at + n) for at, n in zip(corner, chunk_shape[1:], strict=True)))]
        chunk[max(start - first, 0) :][leading(new.shape)] = new
        replace_file(_file(directory, array, index), _encode(chunk))
    return longer


def read_labels(directory: Path, array: Metadata, start: int = 0) -> np.ndarray:
    """The committed values of a coordinate from position `start` on."""
    (length,), (step,) = array["shape"], chunk_shape_of(array)
    chunks = [_committed_chunk(directory, array, (i,)) for i in range(start // step, length // step + 1)]
    return np.concatenate(chunks)[start % step :][: length - start]


def first_checked_row(name: str, array: Metadata) -> int:
    """A checksum covers a whole coordinate, and of a variable the rows that share a chunk with its last."""
    step = chunk_shape_of(array)[0]
    return 0 if name in COORDINATES else max(array["shape"][0] - 1, 0) // step * step


def last_rows(directory: Path, array: Metadata) -> np.ndarray:
    """The committed values that a checksum covers. As in Zarr, a missing chunk reads as fill."""
    variable, chunk_shape = DECLARED[directory.name], chunk_shape_of(array)
    start, (rows, *others) = first_checked_row(directory.name, array), array["shape"]
    values = np.full((rows - start, *others), variable.fill, variable.dtype)
    for index in _last_indices(directory, array):
        if _file(directory, array, index).exists():
            first, *corner = _corner(index, chunk_shape)
            place = values[
                tuple(slice(at, at + n) for at, n in zip((first - start, *corner), chunk_shape, strict=True))
            ]
            place[...] = _committed_chunk(directory, array, index)[leading(place.shape)]
    return values


def checksum(name: str, values: np.ndarray) -> int:
    """Of the values, however they were encoded."""
    dtype = np.dtype(DECLARED[name].dtype)
    if dtype.kind == "O":
        return zlib.crc32(json.dumps(values.tolist()).encode())
    if dtype.kind == "f" and (gaps := np.isnan(values)).any():
        values = np.where(gaps, np.nan, values)  # NaN has many bit patterns.
    return zlib.crc32(np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data)


def missing_chunks(directory: Path, array: Metadata) -> list[tuple[int, ...]]:
    """Among those of the last rows."""
    return [at for at in _last_indices(directory, array) if not _file(directory, array, at).exists()]


def write_missing_chunks(directory: Path, array: Metadata) -> None:
    """As fill, so that from here on a missing chunk is a lost one."""
    for index in missing_chunks(directory, array):
        directory.mkdir(exist_ok=True)
        replace_file(_file(directory, array, index), _encode(_blank_chunk(directory, array)))
        sync_to_disk(directory)


def check_last_chunks(directory: Path, array: Metadata) -> None:
    """Refuse if a chunk of the last rows is missing or damaged. Zarr would read a missing one as fill."""
    for index in _last_indices(directory, array):
        _committed_chunk(directory, array, index)


def remove_uncommitted_chunks(directory: Path, array: Metadata) -> None:
    counts = chunk_counts(array)
    for file in list(directory.iterdir()):
        if _CHUNK_NAME.fullmatch(file.name):
            index = map(int, file.name.split(".")[1:])
            if any(i >= count for i, count in zip(index, counts, strict=True)):
                file.unlink()


def _last_indices(directory: Path, array: Metadata) -> Iterator[tuple[int, ...]]:
    first = first_checked_row(directory.name, array) // chunk_shape_of(array)[0]
    rows, *others = chunk_counts(array)
    return product(range(first, rows), *map(range, others))


def _corner(index: Sequence[int], chunk_shape: Sequence[int]) -> list[int]:
    return [at * size for at, size in zip(index, chunk_shape, strict=True)]


def _blank_chunk(directory: Path, array: Metadata) -> np.ndarray:
    variable = DECLARED[directory.name]
    return np.full(chunk_shape_of(array), variable.fill, np.dtype(variable.dtype).newbyteorder("<"))


def _committed_chunk(directory: Path, array: Metadata, index: Sequence[int]) -> np.ndarray:
    """A chunk with its committed values, and fill everywhere else."""
    chunk, chunk_shape = _blank_chunk(directory, array), chunk_shape_of(array)
    extent = [size - at for size, at in zip(array["shape"], _corner(index, chunk_shape), strict=True)]
    if min(extent) > 0:
        chunk[leading(extent)] = _decode(_file(directory, array, index), chunk)[leading(extent)]
    return chunk


def _encode(chunk: np.ndarray) -> bytes:
    return _ZSTD.encode(VLenUTF8().encode(chunk) if chunk.dtype == object else chunk.view(np.uint8))


def _decode(file: Path, like: np.ndarray) -> np.ndarray:
    try:
        raw = _ZSTD.decode(file.read_bytes())
        values = VLenUTF8().decode(raw) if like.dtype == object else np.frombuffer(raw, like.dtype)
        return values.reshape(like.shape)
    except (FileNotFoundError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{file}: this chunk is missing or damaged. Restore it from a backup, or run into a new store."
        ) from error


def _file(directory: Path, array: Metadata, index: Sequence[int]) -> Path:
    prefix = [] if array["chunk_key_encoding"] == SPARE_KEYS else ["c"]
    return directory / ".".join([*prefix, *map(str, index)])
