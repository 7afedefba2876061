"""Split delimited text into grids, finding the header and the dates among titles, remarks and footers."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sgdlm import limits
from sgdlm.errors import InputError
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.columns import ENCODED, decoded, distinct, with_one_dictionary
from sgdlm.inputs.reading.cut_off import warn_cut_off
from sgdlm.inputs.reading.dates import Form, are_dates, form_of, is_like, is_spelt_out
from sgdlm.inputs.reading.grid import Grid, NoRowsError
from sgdlm.inputs.reading.orientation import dates_across, split_at_dates, transposed
from sgdlm.inputs.reading.stacks import first_table
from sgdlm.inputs.reading.text import (
    Row,
    after_lines,
    cell_of,
    line_end,
    split_line,
    split_rows,
    with_delimiter,
)

_ROWS_SEARCHED, _COLUMNS_SEARCHED = 80, 40
_BLOCK_BYTES = 2**25
_BLOCK_BYTES_PER_COLUMN = 2**20  # Small blocks stay in the cache, but each costs a chunk in every column.
_MOST_RAGGED_ROWS = 1000
_MOST_TITLES = 10  # above dates that run across
_FIELD_SUFFIX = re.compile(r"[ ._:-][A-Za-z].*|\.\d+$")  # as in AAPL.Close, or pandas' Close.1


def grids_of_text(text: bytes, source: str, name: str) -> list[Grid]:
    text, delimiter = with_delimiter(text)
    # Before parsing anything; a series may take eight columns.
    limits.check_table(source, 0, text.count(delimiter.encode(), 0, line_end(text, 0)) // 8)
    rows = list(islice(split_rows(text, delimiter, source), _ROWS_SEARCHED))
    for index, (line, cells) in enumerate(rows[:_MOST_TITLES]):
        if across := dates_across(cells, [below for _, below in rows[index + 1 :]]):
            columns, _, ragged = _read_body(text, delimiter, line, [pa.string()] * len(cells), source)
            if cut := [row for row in ragged if any(map(_is_number, row[1][1:]))]:
                raise _ragged(source, cut[0], len(cells))
            return [transposed(source, name, cells, columns, across, delimiter)]
        if any(map(is_spelt_out, cells[:1])):
            break
    first, date_column = _find_dates(rows, source)
    if len(shorter := first_table(text, delimiter, rows, first, date_column, source)) < len(text):
        text, rows = shorter, list(islice(split_rows(shorter, delimiter, source), _ROWS_SEARCHED))
    grid = _grid(text, delimiter, rows, (first, date_column), source, name)
    return [_without_remarks(each) for each in split_at_dates(grid)]


def _find_dates(rows: list[Row], source: str) -> tuple[int, int]:
    """Return the index of the first row of data, and its column of dates."""
    if position := _under_heading(rows, names.DATES):
        return position
    in_titles = 0 if len(rows) < 8 else 2  # so many dates may stand in titles
    for is_date in (lambda cell: form_of(cell) is Form.DAY, is_spelt_out):
        if len(found := _date_positions(rows, is_date, _COLUMNS_SEARCHED)) > in_titles:
            column = Counter(column for _, column in found).most_common(1)[0][0]
            return next(position for position in found if position[1] == column)
    if position := _under_heading(rows, names.PERIODS):
        return position
    for form in (Form.SERIAL, Form.MONTH, Form.YEAR):
        found = _date_positions(rows, lambda cell: form_of(cell) is form, 1)  # noqa: B023
        # Other numbers near 2000 would not follow each other.
        if found and (form is not Form.YEAR or _are_consecutive([rows[row][1][0] for row, _ in found])):
            return found[0]
    if not any(_is_number(cell) for _, cells in rows[1:] for cell in cells):
        what = "has no rows" if rows else "is empty"
        if len(rows) < 2 or max(len(cells) for _, cells in rows) > 1:
            raise NoRowsError(f"{source}: the file {what}. It needs a header and at least one row.")
    if max(len(cells) for _, cells in rows) == 1:
        raise InputError(
            f"{source}: only one column. Separate dates and series by commas, semicolons or tabs."
        )
    raise InputError(
        f"{source}: no rows with dates. Give a header, then rows with a date such as 2024-01-31."
    )


def _under_heading(rows: list[Row], headings: set[str]) -> tuple[int, int] | None:
    for index, (_, cells) in enumerate(rows[:-1]):
        # R leaves out the heading of its row names.
        shift = len(rows[index + 1][1]) == len(cells) + 1
        for column in (column for column, cell in enumerate(cells) if names.key(cell) in headings):
            for own in (column, column + shift) if len(cells) > 1 else ():
                if form_of(cell_of(rows[index + 1], own)):
                    return index + 1, own
    return None


def _date_positions(rows: list[Row], is_date: Callable[[str], bool], columns: int) -> list[tuple[int, int]]:
    return [
        (index, column)
        for index, (_, cells) in enumerate(rows)
        for column, cell in enumerate(cells[:columns])
        if len(cells) > 1 and is_date(cell)
    ]


def _are_consecutive(years: list[str]) -> bool:
    numbers = {int(year[:4]) for year in years}
    return 1 < len(numbers) == max(numbers) - min(numbers) + 1


def _grid(
    text: bytes, delimiter: str, rows: list[Row], position: tuple[int, int], source: str, name: str
) -> Grid:
    first, date_column = position
    form = form_of(rows[first][1][date_column]) or Form.DAY
    body = [row[1] for row in rows[first:] if is_like(cell_of(row, date_column), form)]
    head = [row for row in rows[:first] if not row[1][0].startswith("#") or row is rows[first - 1]]
    head = [row for row in head if not _is_codes(cell_of(row, date_column))] or head
    if headless := not head:
        head = [(rows[first][0] - 1, [f"column {number + 1}" for number in range(len(body[0]))])]
    elif _lacks_first_heading(head[-1][1], body, date_column):
        head[-1] = head[-1][0], ["", *head[-1][1]]
    _check_header(head, date_column, source)
    width = len(head[-1][1]) if len(head[-1][1]) in map(len, body) else len(body[0])
    if any(head[-1][1][width:]):
        raise _ragged(source, rows[first], len(head[-1][1]))
    head = [(line, (cells + [""] * width)[:width]) for line, cells in head]
    if width > limits.MAX_SERIES:  # Parsing takes kilobytes for each column, however short.
        limits.check_table(source, 0, len({_FIELD_SUFFIX.sub("", cell) for cell in head[-1][1]}) - 1)
    types = _column_types(head[-1][1], date_column)
    columns, lines, ragged = _read_body(text, delimiter, head[-1][0], types, source)
    last_line = max([*lines[-1:], *(line for line, _ in ragged[-1:])])
    unterminated = not text.endswith((b"\n", b"\r"))
    for row in ragged:
        if unterminated and row[0] == last_line and len(row[1]) < width and re.match(r"\d", row[1][0]):
            warn_cut_off(source, row[0])
        elif is_like(cell_of(row, date_column), form) or any(map(_is_number, row[1][1:])):
            raise _ragged(source, row, width)
    grid = Grid(source, name, head, columns, lines, date_column, delimiter)
    return replace(grid, unterminated=unterminated and last_line in lines[-1:], headless=headless)


def _lacks_first_heading(header: list[str], body: list[list[str]], date_column: int) -> bool:
    """Tell whether the header is one cell short, as when R writes a table with row names."""
    longer = {len(cells) for cells in body} == {len(header) + 1} and any(cells[-1] for cells in body)
    dated = [names.key(cell) in names.DATES | names.PERIODS for cell in header]
    return longer and all(header) and (dated[date_column - 1] if date_column else not dated[0])


def _is_codes(first_cell: str) -> bool:
    """Recognise the row of transformation codes that FRED-MD and FRED-QD have below their header."""
    return first_cell.lower().rstrip(":") in ("transform", "factors")


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+$]?[\d.,]*\d%?", cell))


def _check_header(head: list[Row], date_column: int, source: str) -> None:
    line, cells = head[-1]
    *above, text = (cell_of(row, date_column) for row in head)
    # A first row with a bad date must not pass for the header.
    below_header = bool(above) and names.key(above[-1]) in names.DATES and names.key(text) not in names.DATES
    if (below_header or re.match(r"\d", text)) and any(map(_is_number, cells)):
        raise InputError(f"{source}, line {line}: {text!r:.40} is not a date. Write dates as YYYY-MM-DD.")


def _ragged(source: str, row: Row, width: int) -> InputError:
    return InputError(
        f"{source}, line {row[0]}: {len(row[1])} cells, but the table has {width}. "
        "Check for a cut-off row or a stray separator."
    )


def _column_types(header: list[str], date_column: int) -> list[pa.DataType]:
    """Read all columns as text, and encode the dates and the names, which a long table repeats."""
    return [
        ENCODED if column == date_column or names.key(heading) in names.IDS else pa.string()
        for column, heading in enumerate(header)
    ]


def _read_body(
    text: bytes, delimiter: str, skipped: int, types: list[pa.DataType], source: str
) -> tuple[list[pa.ChunkedArray], np.ndarray, list[Row]]:
    """Return the columns of text, their line numbers, and the rows of another width, which they omit."""
    start = after_lines(text, skipped)
    ragged: list[Row] = []

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged.append((skipped + row.number, split_line(row.text, delimiter, source)))
        return "skip" if len(ragged) < _MOST_RAGGED_ROWS else "error"

    try:
        table = _split_columns(pa.py_buffer(text)[start:], delimiter, types, set_aside)
    except pa.ArrowInvalid as error:
        if ragged:
            raise _ragged(source, ragged[0], len(types)) from None
        raise InputError(f"{source}: cannot read it: {error!s:.100}. Check for an unclosed quote.") from None
    lines = np.arange(skipped + 1, skipped + 1 + table.num_rows + len(ragged), dtype=np.int32)
    if ragged:
        lines = np.delete(lines, [line - skipped - 1 for line, _ in ragged])
    return list(map(with_one_dictionary, table.columns)), lines, ragged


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
    codes, texts = distinct(grid.columns[grid.date_column])
    if (keep := are_dates(tuple(texts))[codes]).all():
        return grid
    rows = np.flatnonzero(~keep)
    last_dated = np.flatnonzero(keep).max(initial=-1)
    numeric = np.zeros(len(rows), bool)
    for cells in grid.columns:
        has_number = pc.match_substring_regex(decoded(cells.take(rows)), r"^\W*\d[\d\W]*$")
        numeric |= pc.fill_null(has_number, False).to_numpy()
    for row in rows[numeric].tolist():
        text = texts[codes[row]]
        is_header = text == grid.head[-1][1][grid.date_column] != ""
        is_summary = row > last_dated and not re.match(r"\d", text)
        keep[row] = not (is_header or is_summary or _is_codes(text))
    return grid.rows(keep)
