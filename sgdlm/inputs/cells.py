"""Read small CSV tables with line numbers for every error, and write CSV that is safe in spreadsheets."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import isfinite, nan
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from sgdlm.errors import InputError
from sgdlm.inputs.reading.names import IDS, as_text, from_text, key
from sgdlm.inputs.reading.options import NO_OPTIONS, ReadOptions
from sgdlm.inputs.reading.text import Row, find_delimiter, read_text, split_rows

_NAME_HEADINGS = {"series", "parent", "sector", "portfolio"}
_KEY_HEADINGS = _NAME_HEADINGS | {"weight"}
_WITH_MARK = re.compile(r"[-+]?\d+([.,])\d+([eE][-+]?\d+)?")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = {"", ".", "-", "na", "n/a", "#n/a", "nan", "null"}


def write_csv(
    frame: pd.DataFrame, target: str | PathLike[str] | IO[Any] | None = None, **options: Any
) -> Any:
    """Write as `DataFrame.to_csv` does, with an apostrophe before text that would run as a formula."""

    def quoted(cell: object) -> object:
        return as_text(cell) if isinstance(cell, str) else cell

    safe = frame.rename(index=quoted, columns=quoted)
    for position in np.flatnonzero([dtype.kind == "O" for dtype in safe.dtypes]).tolist():
        safe.isetitem(position, safe.iloc[:, position].map(quoted))
    return safe.to_csv(target, lineterminator="\n", **options)


def read_table(
    path: Path, store: ReadOptions = NO_OPTIONS, *, by_series: bool = False
) -> tuple[list[str], Iterator[Row]]:
    """Return a side table's header and rows. The names and encoding of `store` help to decode it.

    Cells are trimmed, key headings such as `series` are in lower case, and decimal commas become points.
    In a table `by_series`, a heading such as `Ticker` stands for `series`.
    """
    text, _ = read_text(path, store=store)
    delimiter = find_delimiter(text)
    rows = (row for row in split_rows(text, delimiter, str(path)) if not row[1][0].startswith("sep="))
    line, header = next(rows, (0, []))
    if not header:
        raise InputError(f"{path}: the file is empty. It needs a header and at least one row.")
    header = [name.lower() if name.lower() in _KEY_HEADINGS else from_text(name) for name in header]
    if by_series and "series" not in header:
        keys = list(map(key, header))
        if alias := next((each for each in IDS if each in keys), None):
            header[keys.index(alias)] = "series"
    while not header[-1]:
        header.pop()
    for position, name in enumerate(header):
        # pandas leaves the heading of the dates blank.
        if position and not name:
            raise InputError(f"{path}, line {line}, column {position + 1}: no heading. Name or remove it.")
        if name in header[:position]:
            raise InputError(f"{path}, line {line}, column {name}: the name is repeated. Keep one of them.")
    body = (_tidied(row, len(header), path) for row in rows)
    return header, _with_decimal_points(body, header, path) if delimiter == ";" else body


def _tidied(row: Row, width: int, path: Path) -> Row:
    line, cells = row
    if len(cells) < width or any(cells[width:]):
        raise InputError(
            f"{path}, line {line}: {len(cells)} cells, but the header has {width}. "
            "Check for a cut-off row or a stray separator."
        )
    return line, [from_text(cell) for cell in cells[:width]]


def _with_decimal_points(body: Iterator[Row], header: list[str], path: Path) -> Iterator[Row]:
    columns = [j for j, name in enumerate(header) if name not in _NAME_HEADINGS]
    marks, doubtful = set(), ""
    for line, cells in body:
        for j in columns:
            if number := _WITH_MARK.fullmatch(cells[j]):
                marks.add(number[1])
                if not doubtful and _LIKE_THOUSANDS.fullmatch(cells[j]):
                    doubtful = f"{path}, line {line}, column {header[j]}: the mark in {cells[j]}"
                cells[j] = cells[j].replace(",", ".")
        if doubtful and len(marks) > 1:
            raise InputError(
                f"{doubtful} may be for decimals or for thousands, as the table has both points and commas. "
                "Write all numbers with one decimal mark, and none for thousands."
            )
        yield line, cells


def wrong_header(path: Path, header: Sequence[str], rule: str) -> InputError:
    return InputError(f"{path}, line 1: the header is {','.join(header):.60}. It must {rule}.")


def number_in(cell: str, place: str) -> float:
    """Parse a finite number, or return NaN for a missing one."""
    if cell.lower() in _MISSING:
        return nan
    with suppress(ValueError):
        if isfinite(number := float(cell)):
            return number
    raise InputError(f"{place}: {cell!r} is not a finite number. Correct it, or leave the cell empty.")
