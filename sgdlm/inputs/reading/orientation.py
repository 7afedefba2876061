"""Rearrange tables whose dates are not in one column: they run across the top, or each series has its own."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sgdlm import limits
from sgdlm.errors import InputError
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.columns import distinct, has_cells, is_text, texts_of
from sgdlm.inputs.reading.dates import Form, form_of, is_spelt_out
from sgdlm.inputs.reading.grid import Grid, NoRowsError
from sgdlm.inputs.reading.numbers import holds_words

_MOST_LABELS = 12


def dates_across(header: Sequence[str], below: Sequence[Sequence[str]]) -> range | None:
    """Return the header's columns that are dates, if the rows `below` it are series."""
    first = next((index for index, cell in enumerate(header[:_MOST_LABELS]) if form_of(cell)), 0)
    if not first or not below or (form := form_of(header[first])) is Form.SERIAL:
        return None
    stop = next((j for j in range(first, len(header)) if form_of(header[j]) is not form), len(header))
    dates = header[first:stop]
    if len(set(dates)) < max(len(dates), 2) or any(map(form_of, header[stop:])):
        return None
    if not is_spelt_out(dates[0]) and not _in_order([float(cell.split()[0]) for cell in dates]):
        return None
    for column, heading in enumerate(header[: first + 1]):
        named = names.key(heading) in names.DATES | names.PERIODS
        is_date = form_of if named or (not column and not heading) else is_spelt_out
        down = 2 * sum(bool(is_date(cells[column])) for cells in below if column < len(cells)) > len(below)
        # One label may be a date too, such as the day of listing. But a header's "years" may be tickers.
        if down and (named or column in (0, first) or not is_spelt_out(dates[0])):
            return None
    return range(first, stop)


def _in_order(numbers: list[float]) -> bool:
    return numbers in (sorted(numbers), sorted(numbers, reverse=True))


def transposed(
    source: str,
    name: str,
    header: Sequence[str],
    columns: list[pa.ChunkedArray],
    dates: range,
    delimiter: str = ",",
) -> Grid:
    """Make a grid with the dates down, and a column for each row that has a value."""
    values = [columns[column] for column in dates]
    kind = pa.string() if any(map(is_text, values)) else pa.float64()
    if not len(rows := np.flatnonzero(np.any([has_cells(column) for column in values], axis=0))):
        raise NoRowsError(f"{source}: no series has a value. Supply some.")
    limits.check_table(source, len(dates), len(rows))
    series = _names([column.take(rows) for column in columns[: dates.start]], source)
    by_day = [pc.cast(column, kind, safe=False).take(rows).combine_chunks() for column in values]
    cells = pa.concat_arrays(by_day)
    cells = cells.take(np.arange(len(cells)).reshape(len(dates), -1).T.ravel())
    own = [cells.slice(start, len(dates)) for start in range(0, len(cells), len(dates))]
    days = pa.array(header[dates.start : dates.stop])
    body = [pa.chunked_array([column]) for column in (days, *own)]
    return Grid(source, name, [(1, ["", *series])], body, np.array(dates) + 1, 0, delimiter, "column")


def _names(labels: list[pa.ChunkedArray], source: str) -> list[str]:
    """Name the rows by the first label that tells them apart, or else by joining as many as do."""
    texts = [texts_of(column) for column in labels]
    counted = [[str(first + row) for row in range(len(texts[0]))] for first in (0, 1)]
    texts = [each for each in texts if each not in counted] or texts
    varying = [each for each in texts if len(set(each)) > 1]
    joined = [list(map(" ".join, zip(*varying[:count], strict=True))) for count in range(2, len(varying) + 1)]
    for each in (*texts, *joined):
        if all(each) and len(set(each)) == len(each):
            return each
    raise InputError(
        f"{source}: the dates run across, but some rows have no name of their own. Name each once."
    )


def split_at_dates(grid: Grid) -> list[Grid]:
    """Make a grid for each column of dates, if the table is several alike tables side by side."""
    header = grid.head[-1][1]
    stem = "" if grid.headless else _stem(header[grid.date_column])
    starts = [
        column
        for column, cells in enumerate(grid.columns if len(grid.lines) else ())
        if is_text(cells) and _holds_dates(header[column], cells[0].as_py() or "", stem)
    ]
    if len(starts) < 2 or starts[0] != grid.date_column or any(header[: starts[0]]):
        return [grid]
    groups = [
        [start, *(j for j in range(start + 1, stop) if header[j] or has_cells(grid.columns[j]).any())]
        for start, stop in pairwise([*starts, len(header)])
    ]
    # pandas numbers repeated headings.
    fields = [[re.sub(r"\.\d+$|^Unnamed: \d+$", "", header[j]) for j in group[1:]] for group in groups]
    alike = all(each == fields[0] for each in fields)
    if len(set(map(len, groups))) > 1 or len(groups[0]) < 2 or holds_words(grid.columns[groups[0][1]]):
        return [grid]
    if not alike and any(names.key(field) in names.FIELDS for each in fields for field in each):
        return [grid]
    # Dates with different headings, such as of trade and of settlement, belong to the same rows.
    own = [fields[k][0] in header[j] for k, j in enumerate(starts)]
    if not alike and len({_stem(header[j]) for j in starts} - {""}) > 1 and not all(own):
        return [grid]
    titles = _titles(grid, groups) if alike else [""] * len(groups)
    return [_part(grid, *each) for each in zip(groups, fields, titles, strict=True)]


def _stem(heading: str) -> str:
    return names.key(re.sub(r"\d", "", heading))


def _holds_dates(heading: str, first: str, stem: str) -> bool:
    """Tell whether a column holds dates. `stem` is the first date column's heading without digits."""
    if _stem(heading) in names.DATES:
        return bool(form_of(first)) or not re.match(r"[-+]?\d", first)
    return is_spelt_out(first) or (_stem(heading) == stem != "" and bool(form_of(first)))


def _titles(grid: Grid, groups: list[list[int]]) -> list[str]:
    for _, cells in reversed(grid.head):
        titles = [next(filter(None, (cells[j] for j in group)), "") for group in groups]
        if len({re.sub(r"\.\d+$", "", title) for title in titles} - {""}) == len(groups):
            return titles
    raise InputError(
        f"{grid.source}: there are {len(groups)} columns of dates, but their series have no names. "
        "Add a row on top with each one's name."
    )


def _part(grid: Grid, group: list[int], fields: list[str], title: str) -> Grid:
    single = bool(title) and len(fields) == 1
    columns = [grid.columns[j] for j in group]
    codes, texts = distinct(columns[0])
    undated = np.array([not form_of(text) for text in texts])[codes]
    part = replace(
        grid,
        name=title or grid.name,
        head=[(grid.head[-1][0], ["", *([title] if single else fields)])],
        columns=columns,
        date_column=0,
        field=fields[0] if single else grid.field,
        unterminated=grid.unterminated and group[-1] == len(grid.columns) - 1,
    )
    return part.rows(~undated | np.any([has_cells(column) for column in columns[1:]], axis=0))
