"""Read one column of numbers without dates, perhaps under a heading and after a row counter."""

import re
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.cut_off import without_cut_off_row
from sgdlm.inputs.reading.dates import form_of
from sgdlm.inputs.reading.grid import Grid
from sgdlm.inputs.reading.levels import warn_if_levels
from sgdlm.inputs.reading.meaning import interpreted, log_returns
from sgdlm.inputs.reading.numbers import (
    find_decimal,
    has_percent_signs,
    holds_words,
    parse_numbers,
    with_percent_sign,
)
from sgdlm.inputs.reading.options import NO_OPTIONS, Caller, ReadOptions
from sgdlm.inputs.reading.preview import check_preview
from sgdlm.inputs.reading.sources import is_container, name_of
from sgdlm.inputs.reading.table import Table
from sgdlm.inputs.reading.text import read_text, split_line

_ROWS_SEARCHED = 80
_LATEST_START = 999  # of a counter; larger numbers may be years or days
_MOST = 0.9
_REMARK = re.compile(r"#(?![A-Z/0!]+$)")  # not a spreadsheet's #N/A
_ONE_NUMBER = re.compile(r"[^,]*|[^,.]*(\.\d{3})*,[^,.]*|\D*\d{1,3}(,\d{3})+(\.\d*)?\D*")


def read_undated(path: Path, options: ReadOptions, caller: Caller) -> tuple[xr.DataArray, list[str]] | None:
    """Return log-returns (time, series) by row number and notes on them, or None for any other file."""
    if not path.is_file() or is_container(path) or not (found := _find_column(path, options)):
        return None
    table = interpreted(_table(*found, options), options, ReadOptions(), caller)
    if not options.values:
        warn_if_levels(table, caller)
    rows, values = table.days, table.numbers
    if table.found.values == "prices":
        rows, values = rows[1:], log_returns(values)
    coords = {"time": rows, "series": np.array(table.series, object)}
    return xr.DataArray(values, coords, ("time", "series"), "log_return"), table.notes


def _find_column(path: Path, options: ReadOptions) -> tuple[Grid, np.ndarray] | None:
    """Return the column as a grid, and its rows' numbers."""
    source = str(path)
    text, _ = read_text(path, options.encoding, preview=partial(check_preview, source, options, NO_OPTIONS))
    lines = [line.strip() for line in re.split(r"\r*\n|\r", text.decode())]
    start = next((place for place, line in enumerate(lines) if line and not _REMARK.match(line)), len(lines))
    filled = start + np.flatnonzero(list(map(bool, lines[start:])))
    if len(filled) < 3:
        return None
    # A blank line is a missing value, unless the whole file is double-spaced.
    places = np.arange(filled[0], filled[-1] + 1) if (np.diff(filled) == 1).any() else filled
    if delimiter := _after_counter([lines[place] for place in filled[1:_ROWS_SEARCHED]], source):
        places = filled
        heading, cells, rows = _counted([lines[place] for place in places], delimiter, places + 1, source)
    elif single := _single([lines[place] for place in places], source):
        heading, cells = single
        rows = np.arange(1, len(cells) + 1)
    else:
        return None
    column = pa.chunked_array([pa.array(cells, pa.string())])
    numbers, open_ended = places[-len(cells) :] + 1, bool(lines[-1])
    head = [(int(numbers[0]) - 1, [heading])]
    grid = Grid(source, name_of(path), head, [column], numbers, -1, delimiter, unterminated=open_ended)
    return None if holds_words(column) else (grid, rows)


def _after_counter(lines: list[str], source: str) -> str:
    """Return the delimiter if the rows are numbered. Only the counting tells `1,5` from a decimal."""
    for delimiter in "\t;| ,":
        rows = [split_line(line, delimiter, source) for line in lines]
        if max(map(len, rows)) == 2 and all(re.fullmatch("[0-9]{1,9}", cells[0]) for cells in rows):
            counter = np.array([int(cells[0]) for cells in rows])
            if counter[0] <= _LATEST_START and (np.diff(counter) > 0).mean() >= _MOST:
                return delimiter
    return ""


def _counted(
    lines: list[str], delimiter: str, numbers: np.ndarray, source: str
) -> tuple[str, list[str], np.ndarray]:
    rows = [split_line(line, delimiter, source) for line in lines]
    # R leaves out the counter's heading, and pandas may head the values with 0.
    skipped = not rows[0][0].isdecimal() or (len(rows[0]) == 1 and rows[0][0] == rows[1][0])
    heading, rows = rows[0][-1] if skipped else "", rows[skipped:]
    first = int(rows[0][0])
    for count, (line, cells) in enumerate(zip(numbers[int(skipped) :], rows, strict=True), first):
        if len(cells) > 2 or cells[0] != str(count):
            raise InputError(
                f"{source}, line {line}: row {count} and one value should come next. Number the rows without "
                "gaps, and leave a missing value's cell empty."
            )
    return heading, ["".join(cells[1:]) for cells in rows], first + np.arange(len(rows))


def _single(lines: list[str], source: str) -> tuple[str, list[str]] | None:
    top = lines[0].strip('"')
    is_heading = (
        re.search(r"[^\W\d_]", top)
        and not re.match(r"#|\W*\d*[.,]\d|\W*\d+[eE][-+]?\d+$", top)
        and names.key(top) not in ("na", "nan", "null", "none")
    )
    body = lines[1:] if is_heading else lines
    some = [line for line in body[:_ROWS_SEARCHED] if line]
    if is_heading and any(len(split_line(lines[0], delimiter, source)) > 1 for delimiter in "\t;|,"):
        return None
    if not all(map(_ONE_NUMBER.fullmatch, some)):
        return None
    # Numbers are read without their spaces, which would join two columns into one.
    if any(re.search(r'[;|]|\d"?,?[ \t]+"?[-+\d]|",|,"', line) for line in body):
        return None
    # Nor may a date and a whole price pass for one number with a decimal comma.
    starts = [line.partition(",")[0] for line in some]
    if all(map(form_of, starts)):
        pairs = list(pairwise(starts))
        if max(sum(a <= b for a, b in pairs), sum(a >= b for a, b in pairs)) >= _MOST * len(pairs):
            return None
    return top if is_heading else "", [line.strip('"') for line in body]


def _table(grid: Grid, rows: np.ndarray, options: ReadOptions) -> Table:
    grid = without_cut_off_row(grid, {0}, None)
    (column,), heading = grid.columns, grid.head[0][1][0]
    if options.column and names.key(options.column) != names.key(heading):
        raise InputError(f"{grid.source}: its one column is not named {options.column}. Drop --column.")

    def place(row: int, _: int = 0) -> str:
        return f"{grid.source}, line {grid.lines[row]}"

    decimal = options.decimal or find_decimal([column], grid.delimiter, None, grid.source)
    notes = [
        f"shape: one column without dates, {'under a' if heading else 'with no'} heading; time is the row "
        f"number; decimal mark: {'comma' if decimal == ',' else 'point'}"
    ]
    return Table(
        source=grid.source,
        days=rows[: len(grid.lines)],
        series=[heading if heading and names.key(heading) not in names.FIELDS else grid.name],
        numbers=parse_numbers(column, decimal, place)[:, None],
        field=names.key(heading),
        titles="",
        percent_signs=has_percent_signs(column),
        signed_cells=lambda: with_percent_sign(column)[:, None],
        found=ReadOptions(decimal=decimal),
        notes=notes,
        place=place,
    )
