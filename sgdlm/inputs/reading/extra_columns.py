"""Find the columns that are not series: row counters, hours, and parts of the date."""

import re

import numpy as np

from sgdlm.errors import InputError
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.columns import encoded, is_text, texts_of, whole_numbers
from sgdlm.inputs.reading.dates import Form, form_of, is_spelt_out
from sgdlm.inputs.reading.grid import Grid

_COUNTERS = {"", "index", "idx", "level0", "row", "rows", "rownames", "n", "no", "nr", "obs", "sno"}
_COUNTERS |= {"id", "x"}
_IN_THE_DATE = {"year", "month", "day", "jahr", "monat", "tag", "année", "mois", "jour", "año", "mes"}
_FROM_THE_DATE = {"quarter": 4, "week": 53, "weekday": 7, "dayofweek": 7}
_HOURS = {"time", "hour", "minute"}
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_ROWS_SEARCHED = 100
_FEWEST_ROWS, _ENOUGH_ROWS, _COLUMNS_SEARCHED = 3, 10, 12


def extra_columns(grid: Grid, header: dict[int, str]) -> set[int]:
    edges = {*list(header)[:_COLUMNS_SEARCHED], *list(header)[-_COLUMNS_SEARCHED:]}
    return {
        column
        for column in edges
        if _counts_rows(grid, column, header[column])
        or holds_hours(grid, column)
        or _repeats_date(grid, column, names.key(header[column]))
    }


def holds_hours(grid: Grid, column: int) -> bool:
    cells, heading = grid.columns[column], grid.head[-1][1][column]
    if names.key(heading) in _HOURS and whole_numbers(cells[:1000]) is not None:
        return True
    return bool(_CLOCK.fullmatch(str(cells[0].as_py()).strip()))


def _counts_rows(grid: Grid, column: int, heading: str) -> bool:
    cells, before = grid.columns[column], column < grid.date_column
    if not str(cells[0].as_py()).strip().isdecimal() or (numbers := whole_numbers(cells)) is None:
        return False
    # On a single day, such numbers may as well name the series.
    if len(numbers) > 1 and len(encoded(grid.columns[grid.date_column]).dictionary) == 1:
        return False
    steps = np.diff(numbers) * (1 if numbers[-1] >= numbers[0] else -1)
    if names.key(heading) in _COUNTERS and before and (steps > 0).all():
        return True
    if before and len(steps):  # It counts from anywhere, or is the one series' identifier.
        is_identifier = not steps.any() and len(grid.columns) > 2 and names.key(heading) not in names.IDS
        return bool((steps == 1).all()) or is_identifier
    enough = len(numbers) >= (_FEWEST_ROWS if names.key(heading) in _COUNTERS else _ENOUGH_ROWS)
    return enough and numbers.min() <= 1 and bool((steps == 1).all())


def _repeats_date(grid: Grid, column: int, key: str) -> bool:
    """Tell whether a column holds part of the date, or one other date throughout, such as the download's."""
    cells = grid.columns[column][:_ROWS_SEARCHED]
    if is_text(cells) and is_spelt_out(cells[0].as_py() or ""):
        return len(cells) > 1 and len(set(texts_of(grid.columns[column]))) == 1
    if key not in _IN_THE_DATE and key not in _FROM_THE_DATE:
        return False
    if (numbers := whole_numbers(cells)) is None:
        return is_text(cells) and texts_of(cells)[0].lower().startswith(_WEEKDAYS)
    # DAY is a ticker too.
    stamps = texts_of(grid.columns[grid.date_column][:_ROWS_SEARCHED])
    written = all(
        re.search(rf"(?<!\d)0?{number}(?!\d)", stamp) or not re.search(r"\d[-/.]\d", stamp)
        for number, stamp in zip(numbers, stamps, strict=True)
    )
    return written if key in _IN_THE_DATE else bool(numbers.max() <= _FROM_THE_DATE[key])


def check_one_date_column(grid: Grid, header: dict[int, str]) -> None:
    first = str(grid.columns[grid.date_column][0].as_py())
    parts = [cell for cell in header.values() if names.key(cell) in _IN_THE_DATE | {"quarter", "week"}]
    if parts and form_of(first) is Form.YEAR:
        raise InputError(
            f"{grid.source}: the date is spread over several columns, {parts[0]} among them. "
            "Join them into one, such as 2024-01-31 or 2024-01."
        )
