"""Find a table's shape: which columns hold the values, and where the names of the series are.

A wide table has a column for each series, and a long one a column of names. A field is a kind of value,
such as the close or the volume.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from sgdlm.errors import InputError, warn
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.adjustments import factor_column, is_factor
from sgdlm.inputs.reading.columns import encoded, has_cells, whole_numbers
from sgdlm.inputs.reading.extra_columns import check_one_date_column, extra_columns
from sgdlm.inputs.reading.grid import Grid
from sgdlm.inputs.reading.instruments import close_by_numbers, warn_of_adjusted_copies, warn_of_volumes
from sgdlm.inputs.reading.names import key
from sgdlm.inputs.reading.numbers import holds_words
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.inputs.reading.text import Row

_MOST_FIELDS = 24
_NAME_AND_FIELD = re.compile(r"(.+?)[ ._:-]+((?:adj\w*[ ._]*)?[a-z]+)", re.IGNORECASE)


class Layout(NamedTuple):
    shape: str
    values: list[tuple[int, str]]  # column, and the name of its series
    field: str = ""  # the heading under which the values stand
    name_column: int | None = None  # in a long table
    factor_column: int | None = None  # by which the values are to be adjusted

    def heading_of(self, series: str) -> str:
        return series if self.shape.startswith("wide") else self.field


def choose_field(fields: list[str], options: ReadOptions, source: str) -> str:
    """Return the field that `options` asks for, or else the one nearest to a total return."""
    keys = {key(field): field for field in reversed(fields)}
    if abroad := [field for field in fields if names.is_adjusted_close(field)]:
        keys.setdefault(names.ADJUSTED[-1], abroad[0])
    wanted = names.VALUE_FIELDS
    if options.column:
        if options.column in fields:
            return options.column
        wanted = [key(options.column)]
    elif options.values == "prices":
        wanted = names.ADJUSTED + names.CLOSES + names.SIGNED_PRICES + wanted
    elif options.values:
        simple = names.RETURNS if options.values == "returns" else []
        wanted = simple + names.LOG_RETURNS + names.RETURNS + wanted
    elif not keys.keys().isdisjoint(names.CLOSES) and keys.keys().isdisjoint(names.SIGNED_PRICES):
        wanted = names.ADJUSTED + names.CLOSES
    if found := next((name for name in wanted if name in keys), None):
        return keys[found]
    if len(keys) == 1 and not options.column and keys.keys().isdisjoint(names.OTHER_FIELDS):
        return fields[0]
    problem = f"no column is named {options.column}" if options.column else "no column is clearly the close"
    raise InputError(
        f"{source}: {problem}. Pass --column with one of {', '.join(dict.fromkeys(keys.values())):.200}."
    )


def find_layout(grid: Grid, options: ReadOptions, fallback: ReadOptions) -> Layout:
    upper, header = _two_headers(grid, known := fallback.series or frozenset())
    check_one_date_column(grid, header)
    extra = extra_columns(grid, header)
    upper, header = ({j: cell for j, cell in row.items() if j not in extra} for row in (upper, header))
    if not (named := {column: heading for column, heading in header.items() if heading}):
        raise _no_headings(grid)
    if (name_column := _name_column(grid, named)) is not None:
        return _long(grid, named, name_column, options, fallback)
    if pairs := _stacked(upper, header) or _joined(named):
        field = choose_field([field for _, field in pairs.values()], options, grid.source)
        values = [(column, name) for column, (name, its_field) in pairs.items() if its_field == field]
        return _checked(grid, Layout("wide, with a field for each series", values, field))
    # A store goes on with the series that it has, whatever a few rows look like.
    if options.column not in known and 2 * sum(heading in known for heading in named.values()) <= len(named):
        if _are_fields(list(named.values())):
            return _one_field(grid, "one series", named, options)
        if len(named) <= _MOST_FIELDS and (close := close_by_numbers(grid, named, None, options, fallback)):
            return _one_field(grid, "one series", named, options._replace(column=close))
        warn_of_volumes(grid, named, options, fallback)
    return _checked(grid, _wide(grid, header, options))


def _two_headers(grid: Grid, known: frozenset[str]) -> tuple[dict[int, str], dict[int, str]]:
    """Return the row above the header, if any, and the header. Skip rows of units."""
    rows = [_beside_dates(grid, cells) for _, cells in _header_rows(grid)]
    labels = [key(cells[grid.date_column]) for _, cells in _header_rows(grid)]
    while (
        len(rows) > 1
        and known.isdisjoint(rows[-1].values())
        and _are_units(labels[len(rows) - 1], rows[-1], rows[:-1])
    ):
        rows.pop()
    *above, header = rows
    upper = above[-1] if above else {}
    if _has_row_of_units(grid, upper, header) and len(rows) == len(labels):
        return {}, upper
    return upper, header


def _are_units(label: str, row: dict[int, str], above: list[dict[int, str]]) -> bool:
    """Tell whether `row` holds units, or anything else that cannot name the series when a row above can."""
    used = [column for column, cell in row.items() if cell]
    named_above = any(len({upper[j] for j in used} - {""}) == len(used) for upper in above)
    if not named_above or _stacked(above[-1], row):
        return False
    cells = [row[column] for column in used]
    currencies = 2 * sum(bool(names.CURRENCY.fullmatch(cell)) for cell in cells) > len(cells)
    heads = label in names.DATES or label in names.IDS
    return label in names.UNITS or len(set(cells)) < len(cells) or (currencies and not heads)


def _beside_dates(grid: Grid, cells: list[str]) -> dict[int, str]:
    return {column: names.from_text(cell) for column, cell in enumerate(cells) if column != grid.date_column}


def _long(
    grid: Grid, named: dict[int, str], name_column: int, options: ReadOptions, fallback: ReadOptions
) -> Layout:
    fields = {j: name for j, name in named.items() if key(name) not in names.IDS and j != name_column}
    if not fields:
        raise InputError(f"{grid.source}: it has dates and names, but no column of values. Add one.")
    if not options.column and "y" in fields.values() and grid.head[-1][1][grid.date_column] == "ds":
        options = options._replace(column="y")  # as forecasting libraries name what is to be forecast
    if not options.column and not any(key(heading) in names.VALUE_FIELDS for heading in fields.values()):
        fields = {j: heading for j, heading in fields.items() if not holds_words(grid.columns[j])} or fields
        codes = encoded(grid.columns[name_column]).indices.to_numpy()
        rows = np.flatnonzero(codes == np.bincount(codes).argmax())
        options = options._replace(column=close_by_numbers(grid, fields, rows, options, fallback))
    return _one_field(grid, "long", fields, options)._replace(name_column=name_column)


def _header_rows(grid: Grid) -> list[Row]:
    """Return the rows above the data that have text outside the column of dates."""
    if not (rows := [row for row in grid.head if any(_beside_dates(grid, row[1]).values())]):
        raise _no_headings(grid)
    return rows


def _has_row_of_units(grid: Grid, upper: dict[int, str], lower: dict[int, str]) -> bool:
    """Tell whether `upper` heads the dates and `lower` only adds units, and not tickers, to it."""
    heads_dates = [key(cells[grid.date_column]) in names.DATES for _, cells in grid.head[-2:]]
    if heads_dates != [True, False]:
        return False
    pairs = _stacked(upper, lower)
    is_long = any(key(heading) in names.IDS for heading in upper.values())
    return is_long or not pairs or not all(key(name) for name, _ in pairs.values())


def _are_fields(headings: list[str]) -> bool:
    """Tell whether the headings are one instrument's fields. A few tickers such as LOW and OPEN are not."""
    known = {key(heading) for heading in headings} & names.FIELDS
    may_be_tickers = len(known) <= 2 and known <= {"open", "low", "high", "vol"}
    return bool(known & names.NEVER_TICKERS) or (2 * len(known) > len(headings) and not may_be_tickers)


def _name_column(grid: Grid, headings: dict[int, str]) -> int | None:
    keys = {key(heading): column for column, heading in reversed(headings.items())}
    candidates = [keys[name] for name in names.IDS if name in keys]
    if len(headings) < 2 or not (candidates or len(headings) <= _MOST_FIELDS):
        return None
    for column in candidates:
        if key(headings[column]) in names.PERMANENT_IDS or holds_words(grid.columns[column]):
            return column
        cells = pc.cast(grid.columns[column][:1000], "string")
        has_fractions = pc.any(pc.match_substring_regex(cells, r"\d[.,]\d")).as_py()
        if not has_fractions and (_dates_repeat(grid) or not names.FIELDS.isdisjoint(keys)):
            return column
    if not _dates_repeat(grid):
        return None
    words = [column for column in headings if holds_words(grid.columns[column])]
    # Unlike values, identifiers come again and again.
    numbers = [
        column
        for column in headings
        if whole_numbers(grid.columns[column]) is not None
        and 2 * len(encoded(grid.columns[column]).dictionary) <= len(grid.lines)
    ]
    identifying = (column for column in words + numbers if _tells_rows_apart(grid, column))
    return next(identifying, words[0] if words else None)


def _tells_rows_apart(grid: Grid, column: int) -> bool:
    """Tell whether the column and the date together identify most rows."""
    days, labels = (encoded(grid.columns[j]).indices.to_numpy() for j in (grid.date_column, column))
    return len(np.unique(days.astype(np.int64) * (labels.max() + 1) + labels)) >= 0.8 * len(days)


def _dates_repeat(grid: Grid) -> bool:
    return bool(1.5 * len(encoded(grid.columns[grid.date_column]).dictionary) <= len(grid.lines))


def _one_field(grid: Grid, shape: str, fields: dict[int, str], options: ReadOptions) -> Layout:
    field = choose_field(list(fields.values()), options, grid.source)
    values = [(column, grid.name) for column, heading in fields.items() if heading == field]
    if shape != "long":
        warn_of_adjusted_copies(grid, fields, field, options)
    fields = {j: name for j, name in fields.items() if not (is_factor(name) and holds_words(grid.columns[j]))}
    factors = factor_column(fields, field) if options.values in (None, "prices") else None
    return _checked(grid, Layout(shape, values, field, factor_column=factors))


def _stacked(upper: dict[int, str], lower: dict[int, str]) -> dict[int, tuple[str, str]]:
    """Read each column's series and field from two header rows. A merged cell spans the blanks after it."""
    if not upper:
        return {}
    spread, left = {}, ""
    for column, cell in upper.items():
        spread[column] = left = cell or left
    used = [column for column, heading in lower.items() if heading]

    def share_of_fields(row: dict[int, str]) -> float:
        return sum(key(row[column]) in names.FIELDS for column in used) / len(used)

    series, fields = sorted((spread, lower), key=share_of_fields)
    if share_of_fields(fields) <= 0.5 or not all(spread[column] for column in used):
        return {}
    only_a_title = len({lower[column] for column in used}) == len(used) and not all(map(upper.get, used))
    if only_a_title and fields is lower:
        return {}
    return {column: (series[column], fields[column]) for column in used}


def _joined(headings: dict[int, str]) -> dict[int, tuple[str, str]]:
    """Read each column's series and field from headings such as AAPL.Close and AAPL_Volume."""
    pairs = {}
    for column, heading in headings.items():
        match = _NAME_AND_FIELD.fullmatch(heading)
        if not match or key(match[2]) not in names.FIELDS or key(heading) in names.FIELDS:
            return {}
        pairs[column] = (match[1], match[2])
    return pairs if len({field for _, field in pairs.values()}) > 1 else {}


def _wide(grid: Grid, header: dict[int, str], options: ReadOptions) -> Layout:
    values = []
    for column, heading in header.items():
        if heading and not re.fullmatch(r"Unnamed: \d+", heading):
            if not names.is_volume(heading) or heading == options.column:
                values.append((column, heading))
        elif column > grid.date_column and has_cells(grid.columns[column]).any():
            raise InputError(f"{_heading_place(grid, column + 1)}: no heading. Name or remove it.")
    if not values or (options.column and not grid.field):
        chosen = choose_field(list(header.values()), options, grid.source)
        values = [(column, name) for column, name in values if name == chosen]
    if grid.headless and len(values) == 1:
        return Layout("one series", [(values[0][0], grid.name)], values[0][1])
    if grid.headless:
        warn(f"{grid.source}: no header, so the series are named by their columns. Add a row of names.")
    return Layout("wide", values, grid.field)


def _no_headings(grid: Grid) -> InputError:
    return InputError(f"{grid.source}: no column of values has a heading. Add a row that names the series.")


def _heading_place(grid: Grid, column: object) -> str:
    return f"{grid.source}, {grid.unit} {grid.head[-1][0]}, column {column}"


def _checked(grid: Grid, layout: Layout) -> Layout:
    name, count = Counter(name for _, name in layout.values).most_common(1)[0]
    if count > 1:
        heading = layout.field if name == grid.name else name
        raise InputError(f"{_heading_place(grid, heading)}: {heading} is repeated. Keep one of them.")
    return layout
