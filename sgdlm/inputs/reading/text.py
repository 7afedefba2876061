"""Unpack a file, find its delimiter and split its lines."""

import bz2
import csv
import gzip
import io
import lzma
import math
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from sgdlm import limits
from sgdlm.errors import InputError
from sgdlm.inputs.reading.encodings import to_utf8
from sgdlm.inputs.reading.options import NO_OPTIONS, ReadOptions

Row = tuple[int, list[str]]  # line number, cells
Preview = Callable[[bytes, int], None]  # is given a file's first bytes, and the number of all its lines

_PIECE, _CACHED_PIECE, _MOST_KEPT = 2**22, 2**18, 2**27
_LINE_END = re.compile(rb"\r\n?|\n")
_UNREADABLE = (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)


def _open_zip(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1:
            raise InputError(f"{path}: the archive holds {len(names)} files. Unpack it and give the folder.")
        return archive.open(names[0])


_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _open_zip,
}


def read_text(
    path: Path, encoding: str | None = None, store: ReadOptions = NO_OPTIONS, preview: Preview | None = None
) -> tuple[bytes, str]:
    """Unpack and decode a file. Return its text in UTF-8, and the encoding that it had.

    A large file is measured before it is held, and `preview` may then refuse it.
    """
    try:
        return to_utf8(_unpacked(path, preview), str(path), encoding, store)
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read it: {cause}. Give the path of a complete file.") from None


def _unpacked(path: Path, preview: Preview | None) -> bytes:
    limits.check_unpacked(str(path), path.stat().st_size)
    most_kept = _MOST_KEPT if path.is_file() else math.inf  # A pipe cannot be read again.
    kept, size, feeds, returns = list[bytes](), 0, 0, 0
    with _opened(path) as file:
        while piece := file.read(_PIECE):
            size += len(piece)
            feeds, returns = feeds + _count(piece, b"\n"), returns + _count(piece, b"\r")
            lines = returns if returns > 2 * feeds else feeds  # A line may end in \r, \n, \r\n or \r\r\n.
            limits.check_unpacked(str(path), size)
            limits.check_table(str(path), lines - 1, 1)
            kept.append(piece)
            if size > most_kept:
                del kept[1:]
    if preview and size > limits.MAX_CELLS:  # A cell takes at least a byte.
        preview(kept[0], lines)
    if size <= most_kept:
        return b"".join(kept)
    with _opened(path) as file:
        return file.read(size)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        start = file.peek(8)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        with opener(path) if opener else file as unpacked:
            yield unpacked


def _count(text: bytes, character: bytes) -> int:
    """Count several times faster than `bytes.count` does."""
    codes = np.frombuffer(text, np.uint8)
    pieces = (codes[start : start + _CACHED_PIECE] for start in range(0, len(codes), _CACHED_PIECE))
    return sum(int(np.count_nonzero(piece == ord(character))) for piece in pieces)


def split_rows(text: bytes, delimiter: str, source: str) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells trimmed."""
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8", errors="ignore", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                yield reader.line_num, trimmed
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}. Check for an unclosed quote.") from None


def split_line(line: str, delimiter: str, source: str) -> list[str]:
    """Split one line into cells. A blank line has one empty cell."""
    return next((cells for _, cells in split_rows(line.encode(), delimiter, source)), [""])


def find_delimiter(text: bytes) -> str:
    """Choose the delimiter that splits most lines evenly. Commas lose a tie, since numbers have them too."""
    lines = _first_lines(text)
    scores = {
        delimiter: _even_lines([line.count(delimiter.encode()) for line in lines]) for delimiter in "\t;|,"
    }
    best = max(scores.values())
    return next(mark for mark, score in scores.items() if score >= 0.75 * best) if best else ","


def with_delimiter(text: bytes) -> tuple[bytes, str]:
    """Return the text and its delimiter. In a table that is aligned with spaces, put tabs in their place."""
    lines, delimiter = _first_lines(text), find_delimiter(text)
    if 2 * sum(delimiter.encode() in line for line in lines) >= len(lines):
        return text, delimiter
    if 2 * _even_lines([len(line.split()) - 1 for line in lines]) <= len(lines):
        return text, delimiter
    spaces = re.compile(rb'("[^"\n]*")|^ +| +(?=\r?$)|( +)', re.MULTILINE)
    return spaces.sub(lambda match: b"\t" if match[2] else match[1] or b"", text), "\t"


def _first_lines(text: bytes) -> list[bytes]:
    """Return the first lines, with quoted text replaced by one letter."""
    lines = (match[0] for match in re.finditer(rb"[^\r\n]+", text))
    return re.sub(rb'"[^"\n]*"', b"q", b"\n".join(islice(lines, 60))).splitlines()


def _even_lines(counts: list[int]) -> int:
    return max((number for count, number in Counter(counts).items() if count > 0), default=0)


def line_end(text: bytes, start: int) -> int:
    match = _LINE_END.search(text, start)
    return match.end() if match else len(text)


def after_lines(text: bytes, count: int) -> int:
    start = 0
    for _ in range(count):
        start = line_end(text, start)
    return start


def cell_of(row: Row, column: int) -> str:
    return row[1][column] if column < len(row[1]) else ""
