"""A table's cells as they were written, with the header and the dates located among titles and footers."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sgdlm import limits
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.io.reading import names
from sgdlm.io.reading.columns import ENCODED, decoded, encoded, with_one_dictionary
from sgdlm.io.reading.dates import looks_like_date
from sgdlm.io.reading.text import Row, count_lines, find_delimiter, split_rows

_ROWS_SEARCHED, _COLUMNS_SEARCHED = 80, 40
_BLOCK_BYTES = 2**25
_BLOCK_BYTES_PER_COLUMN = 2**20  # Small blocks stay in the cache, but each costs a chunk in every column.
_MOST_RAGGED_ROWS = 1000


@dataclass(frozen=True)
class Grid:
    source: str
    name: str  # for a series that the table itself does not name
    head: list[Row]  # titles, then the header
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    date_column: int
    delimiter: str = ","
    unit: str = "line"
    field: str = ""  # what all its columns hold, where the container says so
    unterminated: bool = False  # The last row has no line end, so it may have been cut off.

    def rows(self, keep: np.ndarray) -> "Grid":
        if keep.all():
            return self
        mask = pa.array(keep)
        return replace(
            self,
            columns=[decoded(column).filter(mask) for column in self.columns],
            lines=self.lines[keep],
            unterminated=self.unterminated and bool(keep[-1]),
        )

    def place(self, row: int, column: object) -> str:
        return f"{self.source}, {self.unit} {self.lines[row]}, column {column}"


def _cell(row: Row, column: int) -> str:
    return row[1][column] if column < len(row[1]) else ""


def find_dates(rows: list[Row], source: str) -> tuple[int, int]:
    """The first row of data and its column of dates."""
    for index, (_, cells) in enumerate(rows[:-1]):
        for column, heading in enumerate(cells):
            named = names.key(heading) in names.DATES and len(cells) > 1
            if named and looks_like_date(_cell(rows[index + 1], column)):
                return index + 1, column
    for serials in (False, True):
        found = [
            (index, column)
            for index, (_, cells) in enumerate(rows)
            for column, cell in enumerate(cells[: 1 if serials else _COLUMNS_SEARCHED])
            if len(cells) > 1 and looks_like_date(cell, serials)
        ]
        if len(found) > (0 if serials or len(rows) < 8 else 2):
            column = Counter(column for _, column in found).most_common(1)[0][0]
            return next(spot for spot in found if spot[1] == column)
    if not rows:
        raise InputError(f"{source}: the file is empty. It needs a header and at least one row.")
    if max(len(cells) for _, cells in rows) == 1:
        raise InputError(
            f"{source}: only one column. Separate dates and series by commas, semicolons or tabs."
        )
    raise InputError(
        f"{source}: no rows with dates. Give a header, then rows with a date such as 2024-01-31."
    )


def grid_of_text(text: bytes, source: str, name: str) -> Grid:
    delimiter = find_delimiter(text)
    # Before parsing anything; a series may take eight columns.
    limits.check_table(source, 0, text.count(delimiter.encode(), 0, _line_end(text, 0)) // 8)
    rows = list(islice(split_rows(text, delimiter, source), _ROWS_SEARCHED))
    first, date_column = find_dates(rows, source)
    head = [row for row in rows[:first] if not row[1][0].startswith("#") or row is rows[first - 1]]
    head = [row for row in head if not _is_codes(_cell(row, date_column))] or head
    _check_header(head, rows[first], date_column, source)
    widths = [len(cells) for _, cells in rows[first:] if looks_like_date(_cell((0, cells), date_column))]
    width = len(head[-1][1]) if len(head[-1][1]) in widths else widths[0]
    limits.check_table(source, count_lines(text), 1)
    if any(head[-1][1][width:]):
        raise _ragged(source, rows[first], len(head[-1][1]))
    head = [(line, (cells + [""] * width)[:width]) for line, cells in head]
    types = _column_types(head[-1][1], date_column)
    columns, lines, ragged = _read_body(text, delimiter, head[-1][0], types, source)
    last_line = max([*lines[-1:], *(line for line, _ in ragged[-1:])])
    unterminated = not text.endswith((b"\n", b"\r"))
    for row in ragged:
        if unterminated and row[0] == last_line and len(row[1]) < width and re.match(r"\d", row[1][0]):
            warn_cut_off(source, row[0])
        elif looks_like_date(_cell(row, date_column)) or any(map(_is_number, row[1][1:])):
            raise _ragged(source, row, width)
    unterminated = unterminated and last_line in lines[-1:]
    grid = Grid(source, name, head, columns, lines, date_column, delimiter, unterminated=unterminated)
    return _without_remarks(grid)


def _line_end(text: bytes, start: int) -> int:
    match = re.compile(rb"\r\n?|\n").search(text, start)
    return match.end() if match else len(text)


def _is_codes(first_cell: str) -> bool:
    """FRED-MD and FRED-QD say below their header how each series might be transformed."""
    return first_cell.lower().rstrip(":") in ("transform", "factors")


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+$]?[\d.,]*\d%?", cell))


def _check_header(head: list[Row], first: Row, date_column: int, source: str) -> None:
    if not head:
        raise InputError(
            f"{source}, line {first[0]}: no header above the data. Add a row that names the series."
        )
    line, cells = head[-1]
    *above, text = (_cell(row, date_column) for row in head)
    # A first row with a bad date must not pass for the header.
    below_header = bool(above) and names.key(above[-1]) in names.DATES and names.key(text) not in names.DATES
    if (below_header or re.match(r"\d", text)) and any(map(_is_number, cells)):
        raise InputError(f"{source}, line {line}: {text!r:.40} is not a date. Write dates as YYYY-MM-DD.")


def _ragged(source: str, row: Row, width: int) -> InputError:
    return InputError(
        f"{source}, line {row[0]}: {len(row[1])} cells, but the table has {width}. "
        "Check for a cut-off row or a stray separator."
    )


def warn_cut_off(source: str, line: int) -> None:
    message = (
        f"{source}, line {line}: left out, as it may be cut off. If it is whole, end it with a line break."
    )
    warnings.warn(message, SgdlmWarning, stacklevel=2)


def _column_types(header: list[str], date_column: int) -> list[pa.DataType]:
    """Text throughout, encoded where a long table repeats it: in the dates and the names."""
    return [
        ENCODED if column == date_column or names.key(heading) in names.IDS else pa.string()
        for column, heading in enumerate(header)
    ]


def _read_body(
    text: bytes, delimiter: str, skipped: int, types: list[pa.DataType], source: str
) -> tuple[list[pa.ChunkedArray], np.ndarray, list[Row]]:
    """Columns of text and their line numbers, and apart from them the rows of another width."""
    start = 0
    for _ in range(skipped):
        start = _line_end(text, start)
    ragged: list[Row] = []

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        cells = next(split_rows(row.text.encode(), delimiter, source), (0, [""]))[1]
        ragged.append((skipped + row.number, cells))
        return "skip" if len(ragged) < _MOST_RAGGED_ROWS else "error"

    try:
        table = _split_columns(pa.py_buffer(text)[start:], delimiter, types, set_aside)
    except pa.ArrowInvalid as error:
        if ragged:
            raise _ragged(source, ragged[0], len(types)) from None
        raise InputError(f"{source}: cannot read it: {error!s:.100}. Check for an unclosed quote.") from None
    lines = np.arange(skipped + 1, skipped + 1 + table.num_rows + len(ragged), dtype=np.int32)
    return (
        list(map(with_one_dictionary, table.columns)),
        np.delete(lines, [line - skipped - 1 for line, _ in ragged]) if ragged else lines,
        ragged,
    )


def _split_columns(
    body: pa.Buffer, delimiter: str, types: list[pa.DataType], set_aside: Callable
) -> pa.Table:
    keys = list(map(str, range(len(types))))
    as_text = arrow_csv.ConvertOptions(
        check_utf8=False,
        column_types=dict(zip(keys, types, strict=True)),
        null_values=[""],
        strings_can_be_null=True,
    )

    def read(handler: Callable | None, block_size: int) -> pa.Table:
        # Threads do not know their line numbers, which a row of another width needs.
        return arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=keys, use_threads=not handler, block_size=block_size),
            arrow_csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=handler
            ),
            as_text,
        )

    if body.size > _BLOCK_BYTES:
        with suppress(pa.ArrowInvalid):
            return read(None, min(_BLOCK_BYTES, len(types) * _BLOCK_BYTES_PER_COLUMN))
    return read(set_aside, _BLOCK_BYTES)


def _without_remarks(grid: Grid) -> Grid:
    """Drop blank rows, footers and repeated headers. A row of numbers stays, so that its date is checked."""
    column = encoded(grid.columns[grid.date_column])
    dated = np.array([looks_like_date(text or "") for text in column.dictionary.to_pylist()], bool)
    if dated.all():
        return grid
    keep = dated[column.indices.to_numpy()]
    rows = np.flatnonzero(~keep)
    last_dated = np.flatnonzero(keep).max(initial=-1)
    numeric = np.zeros(len(rows), bool)
    for cells in grid.columns:
        has_number = pc.match_substring_regex(decoded(cells.take(rows)), r"^\W*\d[\d\W]*$")
        numeric |= pc.fill_null(has_number, False).to_numpy()
    for row in rows[numeric].tolist():
        text = (column[row].as_py() or "").strip()
        is_header = text == grid.head[-1][1][grid.date_column] != ""
        is_summary = row > last_dated and not re.match(r"\d", text)
        keep[row] = not (is_header or is_summary or _is_codes(text))
    return grid.rows(keep)
