"""Reading one Zarr array as it was committed, and appending to it without disturbing that.

Zarr's own writes are not synced, and merge new values into whatever a chunk held, including what a killed
run left beyond the committed shape. So Zarr is given only whole chunks, made of fill, committed values and
new values, and encodes them in memory. Their bytes depend on nothing else.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore, StorePath

from sgdlm.store import checksums
from sgdlm.store.absences import was_lost
from sgdlm.store.chunk_files import Index, blank, decoded, file_name, indices, read_file, region_of, shape_of
from sgdlm.store.damage import Fault, chunk_fault, damaged
from sgdlm.store.durable import replace_file, sync_to_disk
from sgdlm.store.metadata import CHUNK_KEYS, Metadata, chunk_counts, chunk_shape_of, for_zarr, new_array
from sgdlm.store.schema import COORDINATES, DECLARED, leading

_TIME_ATTRS = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_CHUNK_NAME = re.compile(r"c(\.\d+)+")


class Chunk(NamedTuple):
    content: bytes | None  # of its file, if it has one
    values: np.ndarray  # with the padding, and whatever was written beyond the commit


def empty_array(name: str, shape: Sequence[int], attrs: Metadata) -> Metadata:
    """Zarr metadata for a declared variable or coordinate, of length 0 along its first dimension."""
    variable = DECLARED[name]
    chunk_shape = [chunk or max(size, 1) for chunk, size in zip(variable.chunks, shape, strict=True)]
    dtype = {"object": "string", "datetime64[ns]": "int64"}.get(variable.dtype, variable.dtype)
    array = new_array(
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
    return checksums.with_table(array, checksums.BLANK)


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
    return checksums.with_rows(directory, array, longer, first, rows)


def read_rows(directory: Path, array: Metadata, start: int = 0) -> np.ndarray:
    """Read the committed values from row `start` on, and refuse if a chunk of them is missing or damaged."""
    table = checksums.recorded(directory, array)
    return _joined(directory, array, start, lambda at: read_chunk(directory, array, at, table[at]))


def read_chunk(directory: Path, array: Metadata, index: Index, expected: int) -> Chunk:
    """Refuse unless the chunk is whole. Every read of sgdlm's own arrays comes through here."""
    if isinstance(found := chunk_or_fault(directory, array, index, expected), Fault):
        raise damaged(directory.parent, [found])
    return found


def chunk_or_fault(directory: Path, array: Metadata, index: Index, expected: int) -> Chunk | Fault:
    """Read a chunk, and compare it with its `expected` checksum."""
    try:
        content = read_file(directory, array, index)
        values = decoded(directory.name, array, content)
    except OSError as error:
        return chunk_fault(directory, array, index, f"cannot be read: {error.strerror}")
    except ValueError:
        return chunk_fault(directory, array, index, "is corrupt or cut short")
    if content is None:
        lost = (
            was_lost(directory, array, index)
            if expected == checksums.UNKNOWN
            else expected != checksums.BLANK
        )
        return chunk_fault(directory, array, index, "is missing") if lost else Chunk(None, values)
    if not checksums.fits(directory.name, array, index, values, expected):
        return chunk_fault(directory, array, index, "was overwritten, or is an older copy")
    return Chunk(content, values)


def first_checked_row(name: str, array: Metadata) -> int:
    """A checksum covers a whole coordinate, and of a variable the rows that share a chunk with its last."""
    step = chunk_shape_of(array)[0]
    return 0 if name in COORDINATES else max(array["shape"][0] - 1, 0) // step * step


def last_rows(directory: Path, array: Metadata) -> np.ndarray:
    """Read the rows that the commit's checksum of the array covers, for comparing with it.

    Only a file that cannot be decoded is refused. As in Zarr, a missing chunk reads as fill.
    """

    def as_found(index: Index) -> Chunk:
        expected = checksums.UNKNOWN if _exists(directory / file_name(array, index)) else checksums.BLANK
        return read_chunk(directory, array, index, expected)

    return _joined(directory, array, first_checked_row(directory.name, array), as_found)


def missing_chunks(directory: Path, array: Metadata) -> list[Path]:
    """List those of the last rows' chunks that have no file."""
    first = first_checked_row(directory.name, array)
    files = (directory / file_name(array, index) for index in indices(array, first))
    return [file for file in files if not _exists(file)]


def write_missing_chunks(directory: Path, array: Metadata) -> None:
    """Write them as fill, so that from here on a missing chunk is a lost one."""
    if files := missing_chunks(directory, array):
        first = first_checked_row(directory.name, array)
        contents = _encoded(array, first, _blank_chunks(directory, array, first))
        directory.mkdir(exist_ok=True)
        for file in files:
            replace_file(file, contents[file.name])
        sync_to_disk(directory)


def check_last_chunks(directory: Path, array: Metadata) -> None:
    """Refuse if a chunk of the last rows is missing or damaged."""
    read_rows(directory, array, first_checked_row(directory.name, array))


def remove_uncommitted_chunks(directory: Path, array: Metadata) -> None:
    counts = chunk_counts(array)
    for file in list(directory.iterdir()):
        if _CHUNK_NAME.fullmatch(file.name):
            index = map(int, file.name.split(".")[1:])
            if any(i >= count for i, count in zip(index, counts, strict=True)):
                file.unlink()


def _exists(file: Path) -> bool:
    try:
        return file.exists()
    except OSError:  # Whoever reads it says why it cannot be read.
        return True


def _blank_chunks(directory: Path, array: Metadata, first: int) -> np.ndarray:
    """Return the array's chunks from row `first` on, whole and holding only fill."""
    rows, *others = np.multiply(chunk_counts(array), chunk_shape_of(array))
    return blank(directory.name, (rows - first, *others))


def _encoded(array: Metadata, first: int, rows: np.ndarray) -> dict[str, bytes]:
    """Encode whole chunks that begin at row `first`, and return them by their files' names."""
    files: dict = {}
    padded: Any = for_zarr(array) | {"shape": [first + len(rows), *rows.shape[1:]]}
    target = zarr.AsyncArray(padded, StorePath(MemoryStore(files)), {"write_empty_chunks": True})
    zarr.Array(target)[first:] = rows.view(np.int64) if rows.dtype.kind == "M" else rows
    return {name: content.to_bytes() for name, content in files.items()}


def _joined(directory: Path, array: Metadata, start: int, read: Callable[[Index], Chunk]) -> np.ndarray:
    """Put together the rows from `start` on."""
    step, (rows, *others) = chunk_shape_of(array)[0], array["shape"]
    first = min(start // step * step, rows)
    values = np.empty((rows - first, *others), DECLARED[directory.name].dtype)
    for index in indices(array, start):
        days, *columns = region = region_of(array, index)
        part = read(index).values[leading(shape_of(region))]
        values[(slice(days.start - first, days.stop - first), *columns)] = part
    return values[start - first :]
