"""Appending to one Zarr array without disturbing what is committed.

Zarr's own writes are not synced, and merge new values into whatever a chunk held, including what a killed
run left beyond the committed shape. Here a chunk is rebuilt from fill, committed values and new values,
so its bytes depend on nothing else.
"""

import json
import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from zarr.buffer import default_buffer_prototype
from zarr.codecs import ZstdCodec

from sgdlm.errors import InputError
from sgdlm.io.durable import replace_file
from sgdlm.io.root import METADATA_FILE, Metadata
from sgdlm.io.schema import COORDINATES, VARIABLES, leading

_DECLARED = {**COORDINATES, **VARIABLES}
_TIME_ATTRS = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
# Floats hardly compress, and a higher level only slows the night. The checksum exposes a damaged chunk.
_ZSTD = Zstd(level=1, checksum=True)
_CHUNK_NAME = re.compile(r"c(\.\d+)+")


def empty_array(name: str, shape: Sequence[int]) -> Metadata:
    """Zarr metadata for a declared variable or coordinate, of length 0 along its first dimension."""
    variable = _DECLARED[name]
    array = zarr.create_array(
        {},
        shape=(0, *shape[1:]),
        chunks=tuple(chunk or max(size, 1) for chunk, size in zip(variable.chunks, shape, strict=True)),
        dtype={"object": "string", "datetime64[ns]": "int64"}.get(variable.dtype, variable.dtype),
        fill_value=np.int64(variable.fill) if variable.holds_times else variable.fill,
        compressors=ZstdCodec(level=_ZSTD.level, checksum=True),
        # All of an array's chunks in one directory: one directory to sync.
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=variable.dims,
        attributes=variable.attrs | (_TIME_ATTRS if variable.holds_times else {}),
    )
    return json.loads(array.metadata.to_buffer_dict(default_buffer_prototype())[METADATA_FILE].to_bytes())


def append(directory: Path, array: Metadata, values: np.ndarray) -> Metadata:
    """Write `values` after the committed end of the first dimension; return the metadata that shows them."""
    chunk_shape = _chunk_shape(array)
    start = array["shape"][0]
    shape = [start + len(values), *values.shape[1:]]
    counts = _chunk_counts(shape, chunk_shape)
    for index in product(range(start // chunk_shape[0], counts[0]), *map(range, counts[1:])):
        chunk = _committed_chunk(directory, array, index)
        first, *corner = np.multiply(index, chunk_shape)
        rows = slice(max(first - start, 0), first + chunk_shape[0] - start)
        new = values[(rows, *(slice(at, at + n) for at, n in zip(corner, chunk_shape[1:], strict=True)))]
        chunk[max(start - first, 0) :][leading(new.shape)] = new
        replace_file(_file(directory, index), _encode(chunk))
    return {**array, "shape": shape}


def read_labels(directory: Path, array: Metadata, start: int = 0) -> np.ndarray:
    """The committed values of a coordinate from position `start` on."""
    (length,), (step,) = array["shape"], _chunk_shape(array)
    chunks = [_committed_chunk(directory, array, (i,)) for i in range(start // step, length // step + 1)]
    return np.concatenate(chunks)[start % step :][: length - start]


def check_last_chunks(directory: Path, array: Metadata) -> None:
    """Refuse if a chunk of the last row is missing or damaged. Zarr would read a missing one as fill."""
    rows, *others = _chunk_counts(array["shape"], _chunk_shape(array))
    for index in product(range(rows)[-1:], *map(range, others)):
        _committed_chunk(directory, array, index)


def remove_uncommitted_chunks(directory: Path, array: Metadata) -> None:
    counts = _chunk_counts(array["shape"], _chunk_shape(array))
    for file in list(directory.iterdir()):
        if _CHUNK_NAME.fullmatch(file.name):
            index = map(int, file.name.split(".")[1:])
            if any(i >= count for i, count in zip(index, counts, strict=True)):
                file.unlink()


def _committed_chunk(directory: Path, array: Metadata, index: Sequence[int]) -> np.ndarray:
    """A chunk with its committed values, and fill everywhere else."""
    variable, chunk_shape = _DECLARED[directory.name], _chunk_shape(array)
    chunk = np.full(chunk_shape, variable.fill, np.dtype(variable.dtype).newbyteorder("<"))
    extent = np.subtract(array["shape"], np.multiply(index, chunk_shape)).tolist()
    if min(extent) > 0:
        chunk[leading(extent)] = _decode(_file(directory, index), chunk)[leading(extent)]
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


def _file(directory: Path, index: Sequence[int]) -> Path:
    return directory / ".".join(["c", *map(str, index)])


def _chunk_shape(array: Metadata) -> Sequence[int]:
    return array["chunk_grid"]["configuration"]["chunk_shape"]


def _chunk_counts(shape: Sequence[int], chunk_shape: Sequence[int]) -> list[int]:
    return [-(-size // chunk) for size, chunk in zip(shape, chunk_shape, strict=True)]
