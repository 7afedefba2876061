"""Where the chunks of sgdlm's own arrays lie, and what their files hold. Nothing here judges the values."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from numcodecs import VLenUTF8, Zstd

from sgdlm.store.metadata import SPARE_KEYS, Metadata, chunk_shape_of
from sgdlm.store.schema import DECLARED

Index = tuple[int, ...]  # a chunk's place along each dimension
Region = tuple[slice, ...]


def file_name(array: Metadata, index: Index) -> str:
    prefix = [] if array["chunk_key_encoding"] == SPARE_KEYS else ["c"]
    return ".".join([*prefix, *map(str, index)])


def index_of(name: str) -> Index:
    """Read a chunk's place from its file's name, in either encoding."""
    return tuple(map(int, name.removeprefix("c.").split(".")))


def region_of(array: Metadata, index: Index) -> Region:
    """Return the array's cells that lie in this chunk."""
    return tuple(
        slice(min(at * step, size), min((at + 1) * step, size))
        for at, step, size in zip(index, chunk_shape_of(array), array["shape"], strict=True)
    )


def shape_of(region: Region) -> list[int]:
    return [each.stop - each.start for each in region]


def indices(array: Metadata, start: int = 0, stop: int | None = None) -> Iterator[Index]:
    """List the chunks that hold the rows from `start` to before `stop`, earliest first."""
    (rows, *others), steps = array["shape"], chunk_shape_of(array)
    ends = [rows if stop is None else min(stop, rows), *others]
    bands, *columns = (-(-end // step) for end, step in zip(ends, steps, strict=True))
    return product(range(start // steps[0], bands), *map(range, columns))


def blank(name: str, shape: Sequence[int]) -> np.ndarray:
    return np.full(shape, DECLARED[name].fill, DECLARED[name].dtype)


def holds_values(name: str, values: np.ndarray) -> bool:
    """Tell whether any cell is other than the variable's fill."""
    fill = blank(name, ())
    return not (np.isnan(values) if fill != fill else values == fill).all()


def read_file(directory: Path, array: Metadata, index: Index) -> bytes | None:
    """Return None if the chunk has no file."""
    try:
        return (directory / file_name(array, index)).read_bytes()
    except FileNotFoundError:
        return None


def decoded(name: str, array: Metadata, content: bytes | None) -> np.ndarray:
    """Return the whole chunk, with its padding, or fill if it has no file. Raise ValueError if it is corrupt.

    Zarr's own reading would hang if it were called from within one of its stores, as this is.
    """
    shape, dtype = chunk_shape_of(array), np.dtype(DECLARED[name].dtype)
    if content is None:
        return blank(name, shape)
    try:
        raw = Zstd().decode(content)
    except (RuntimeError, MemoryError, OverflowError, SystemError) as error:
        # A flipped bit in the header can promise any size. Honest chunks are far smaller than the memory.
        raise ValueError(str(error)) from error
    values = VLenUTF8().decode(raw) if dtype.kind == "O" else np.frombuffer(raw, dtype.newbyteorder("<"))
    return values.reshape(shape)
