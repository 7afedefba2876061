"""From a file's bytes to UTF-8 text and its delimiter."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sgdlm import limits
from sgdlm.errors import InputError

Row = tuple[int, list[str]]  # line number, cells

_PIECE = 2**24
_CACHED_PIECE = 2**18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949"]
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


def read_text(path: Path) -> bytes:
    """The file's text in UTF-8, whatever its compression and encoding."""
    try:
        return to_utf8(_unpacked(path), str(path))
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read it: {cause}. Give the path of a complete file.") from None


def _unpacked(path: Path) -> bytes:
    limits.check_unpacked(str(path), stored := path.stat().st_size)
    with path.open("rb") as file:
        start = file.peek(8)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        if opener is None:
            # Without a size, all is copied once more to join it to what was peeked. A pipe has no size.
            return file.read(stored) + file.read()
    with opener(path) as file:
        # Keep only what is small, so that a huge file is refused without being held.
        data = file.read(8 * _PIECE)
        size = len(data)
        limits.check_unpacked(str(path), size)
        while piece := file.read(_PIECE):
            size += len(piece)
            limits.check_unpacked(str(path), size)
    if size == len(data):
        return data
    with opener(path) as file:
        return file.read()


def to_utf8(data: bytes, source: str) -> bytes:
    try:
        if encoding := _wide_encoding(data):
            data = data.decode(encoding).encode()
        elif not data.isascii():
            data = _decode_narrow(data).encode()
    except UnicodeError:
        raise InputError(f"{source}: cannot read it as text. Save it as CSV in UTF-8.") from None
    if b"\0" in data:
        raise InputError(
            f"{source}: holds zero bytes, so it is damaged or not text. Save it as CSV in UTF-8."
        )
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    return data.removesuffix(b"\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _decode_narrow(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        unusual = re.findall(r"[^\0-\x7f]", data[:_PIECE].decode(errors="replace"))
        if 5 * unusual.count("\ufffd") < len(unusual):
            raise  # It is damaged UTF-8, and a code page would garble its names.
        # Stray accents are too few for statistics; other scripts show as runs of high bytes.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
            return data.decode("cp1252")
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][^,;\t\r\n]*", data[:_PIECE])[:2000])
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return data.decode(best.encoding if best else "cp1252")


def count_lines(text: bytes) -> int:
    """The line feeds, counted several times faster than by `bytes.count`."""
    codes = np.frombuffer(text, np.uint8)
    pieces = (codes[start : start + _CACHED_PIECE] for start in range(0, len(codes), _CACHED_PIECE))
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def split_rows(text: bytes, delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are not blank, with their cells trimmed."""
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8", errors="ignore", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                yield reader.line_num, trimmed
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}. Check for an unclosed quote.") from None


def find_delimiter(text: bytes) -> str:
    """The one that splits most lines evenly. Commas lose a tie, since numbers have them too."""
    start = text[: 2**21]
    lines = [re.sub(rb'"[^"]*"', b"", line) for line in islice(filter(None, start.splitlines()), 60)]

    def even_lines(delimiter: str) -> int:
        counts = Counter(line.count(delimiter.encode()) for line in lines)
        return max((number for count, number in counts.items() if count), default=0)

    scores = {delimiter: even_lines(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    return next(mark for mark, score in scores.items() if score >= 0.75 * best) if best else ","
