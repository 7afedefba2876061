"""A commit's record of what each chunk holds: one CRC-32 of its committed values.

Values count and not bytes, since Zarr may write the same values anew, and a later commit adds rows to a file
that an earlier reader still uses. A chunk without a file counts as fill, so it is whole only if fill was
committed.

The record travels in the array's metadata, and has the shape that it was made for. So an array that is given
fewer rows can still be read, and appending to it drops the checksums of the rest.
"""

import json
import zlib
from base64 import b64decode, b64encode
from pathlib import Path

import numpy as np

from sgdlm.store.absences import bands_before_upgrade
from sgdlm.store.chunk_files import Index, blank, holds_values, indices, region_of, shape_of
from sgdlm.store.metadata import CHECKSUMS, Metadata, chunk_counts, chunk_shape_of
from sgdlm.store.schema import DECLARED, leading

# In place of a checksum: the chunk holds only fill, or it was written before commits had this record.
BLANK, UNKNOWN = 0, 1


def checksum(name: str, values: np.ndarray) -> int:
    """Of the values, however they were encoded."""
    dtype = np.dtype(DECLARED[name].dtype)
    if dtype.kind == "O":
        return zlib.crc32(json.dumps(values.tolist()).encode())
    if dtype.kind == "f" and (gaps := np.isnan(values)).any():
        values = np.where(gaps, np.nan, values)  # NaN has many bit patterns.
    return zlib.crc32(np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data)


def recorded(directory: Path, array: Metadata) -> np.ndarray:
    """Return the checksums, with one entry for each of the array's chunks."""
    if CHECKSUMS not in array:
        table = np.full(chunk_counts(array), UNKNOWN, np.uint32)
        table[: bands_before_upgrade(directory, array)] = BLANK
        return table
    saved = np.frombuffer(b64decode(array[CHECKSUMS]["crc32"]), "<u4")
    return _resized(saved.reshape(chunk_counts(_as_recorded(array))), array)


def fits(name: str, array: Metadata, index: Index, chunk: np.ndarray, expected: int) -> bool:
    """Tell whether `chunk` has the `expected` checksum. What lies beyond the commit is passed over."""
    if expected == UNKNOWN:
        return True
    covered = array if expected == BLANK else _as_recorded(array)
    return _of_chunk(name, covered, index, chunk) == expected


def with_rows(directory: Path, old: Metadata, new: Metadata, first: int, rows: np.ndarray) -> Metadata:
    """Give `new` the checksums of `old` before row `first`, and from there those of the values `rows`."""
    table = _resized(recorded(directory, old), new)
    for index in indices(new, first):
        days, *others = region_of(new, index)
        table[index] = _of_chunk(directory.name, new, index, rows[(slice(days.start - first, None), *others)])
    return with_table(new, table)


def with_table(array: Metadata, table: np.ndarray | int) -> Metadata:
    """Record a checksum for each chunk, or the same for all."""
    # One string, since indenting a long list would slow every night.
    packed = b64encode(np.full(chunk_counts(array), table, "<u4").tobytes()).decode()
    return array | {CHECKSUMS: {"shape": list(array["shape"]), "crc32": packed}}


def _of_chunk(name: str, array: Metadata, index: Index, chunk: np.ndarray) -> int:
    values = chunk[leading(shape_of(region_of(array, index)))]
    if not holds_values(name, values):
        return BLANK
    # Padded to the chunk's width, so that the checksum outlasts the arrival of new series.
    if values.shape != (shape := (len(values), *chunk_shape_of(array)[1:])):
        padded = blank(name, shape)
        padded[leading(values.shape)] = values
        values = padded
    return max(checksum(name, values), UNKNOWN + 1)


def _as_recorded(array: Metadata) -> Metadata:
    return array | {"shape": array[CHECKSUMS]["shape"]}


def _resized(table: np.ndarray, array: Metadata) -> np.ndarray:
    resized = np.full(chunk_counts(array), BLANK, np.uint32)
    common = leading(list(map(min, table.shape, resized.shape)))
    resized[common] = table[common]
    return resized
