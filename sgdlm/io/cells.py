"""A clean CSV as text that remembers its line numbers, so that every complaint can name its place."""

import bz2
import csv
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from sgdlm.errors import InputError

_OPENERS: dict[str, Callable[..., IO[str]]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}

Row = tuple[int, list[str]]  # line number, cells


def read_table(path: Path) -> tuple[list[str], Iterator[Row]]:
    """The header, and the rows below it one at a time: held whole, text is ten times its numbers' size."""
    rows = _read_rows(path)
    first = next(rows, None)
    if first is None:
        raise InputError(f"{path}: the file is empty. It needs a header and at least one row.")
    line, header = first
    seen = set()
    for position, name in enumerate(header):
        # pandas leaves the heading of the dates blank.
        if position and not name:
            raise InputError(f"{path}, line {line}, column {position + 1}: no heading. Name or remove it.")
        if name in seen:
            raise InputError(f"{path}, line {line}, column {name}: the name is repeated. Keep one of them.")
        seen.add(name)
    return header, rows


def _read_rows(path: Path) -> Iterator[Row]:
    try:
        with _OPENERS.get(path.suffix.lower(), open)(path, "rt", encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            width = 0
            for cells in filter(any, reader):
                width = width or len(cells)
                if len(cells) != width:
                    raise InputError(
                        f"{path}, line {reader.line_num}: {len(cells)} cells, but the header has {width}. "
                        "Check for a cut-off row or a stray comma."
                    )
                yield reader.line_num, [cell.strip() for cell in cells]
    except (OSError, EOFError, UnicodeDecodeError, csv.Error, lzma.LZMAError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read it: {cause}. Give the path of a UTF-8 CSV file.") from None


def parse_date(text: str, place: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{place}: {text!r} is not a date. Write dates as YYYY-MM-DD.") from None


def parse_numbers(cells: Sequence[str], columns: Sequence[str], place: str) -> NDArray[np.float64]:
    """Finite numbers, with NaN for an empty cell."""
    numbers = np.full(len(cells), np.nan)
    with suppress(ValueError):
        numbers[:] = [float(cell or "nan") for cell in cells]
    for index in np.flatnonzero(~np.isfinite(numbers)).tolist():
        if cells[index] and not _is_finite_number(cells[index]):
            raise InputError(
                f"{place}, column {columns[index]}: {cells[index]!r} is not a finite number. "
                "Correct it, or leave the cell empty."
            )
    return numbers


def _is_finite_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
