"""From a grid's cells to numbers by day and series, oldest first and without repeats."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from sgdlm import limits
from sgdlm.config import DecimalMark
from sgdlm.errors import InputError
from sgdlm.io.reading import names
from sgdlm.io.reading.columns import decoded, distinct
from sgdlm.io.reading.dates import parse_dates
from sgdlm.io.reading.grid import Grid, warn_cut_off
from sgdlm.io.reading.layout import Layout, find_layout
from sgdlm.io.reading.numbers import find_decimal, has_percent_signs, parse_numbers
from sgdlm.io.reading.options import ReadOptions

_ROWS_THAT_SHOW_A_FORMAT = 5
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class Table:
    source: str
    days: np.ndarray
    series: list[str]
    numbers: NDArray[np.float64]  # (days, series)
    field: str  # the key of the heading under which the numbers stood
    titles: str
    percent_signs: bool
    found: ReadOptions
    notes: list[str]
    place: Callable[[int, int], str]  # of a day and a series


def table_of(grid: Grid, options: ReadOptions, fallback: ReadOptions) -> Table:
    if not len(grid.lines):
        raise InputError(f"{grid.source}: too few rows to give a return. Supply more history.")
    layout = find_layout(grid, options)
    if _may_be_cut_off(grid, layout):
        warn_cut_off(grid.source, grid.lines[-1])
        return table_of(grid.rows(grid.lines < grid.lines[-1]), options, fallback)
    limits.check_table(grid.source, len(grid.lines), len(layout.values))
    codes, texts = distinct(grid.columns[grid.date_column])
    date_heading = grid.head[-1][1][grid.date_column] or grid.date_column + 1
    dates, order = parse_dates(
        texts,
        lambda index: (
            grid.place(int(np.argmax(codes == index)), date_heading) if index else grid.place(0, date_heading)
        ),
        options.date_order,
        fallback.date_order,
    )
    days, day_of_text = np.unique(dates, return_inverse=True)
    decimal = options.decimal or _decimal(grid, layout, fallback)
    numbers = _numbers(grid, layout, decimal)

    slots, series, width = _renumbered(codes, day_of_text), [name for _, name in layout.values], 1
    if layout.name_column is not None:
        series_of_row, series = _names(grid, layout.name_column)
        limits.check_table(grid.source, len(days), width := len(series))
        slots = slots * width
        slots += series_of_row
    table, repeats = _arranged(numbers, slots, len(days) * width)
    if repeats:
        _check_repeats(grid, numbers, slots, lambda row: days[slots[row] // width])

    def place(day: int, column: int) -> str:
        row = np.flatnonzero(slots == day * width + column % width).max(initial=-1)
        return grid.place(row, series[column] if layout.shape.startswith("wide") else layout.field)

    notes = [f"shape: {layout.shape}" + f"; column used: {layout.field}" * bool(layout.field)]
    notes += [f"dates: {order or 'unambiguous'}; decimal mark: {'comma' if decimal == ',' else 'point'}"]
    notes += [f"repeated identical rows dropped: {repeats:,}"] * bool(repeats)
    return Table(
        grid.source,
        days,
        series,
        table.reshape(len(days), len(series)),
        names.key(layout.field),
        " ".join(cell for _, cells in grid.head[:-1] for cell in cells).lower(),
        any(has_percent_signs(grid.columns[column]) for column, _ in layout.values[:20]),
        ReadOptions(date_order=order, decimal=decimal),
        notes,
        place,
    )


def _may_be_cut_off(grid: Grid, layout: Layout) -> bool:
    """A last cell with no line end counts only if it is written out as fully as any above it."""
    last = len(grid.columns) - 1
    if not grid.unterminated or last not in (grid.date_column, layout.name_column, *dict(layout.values)):
        return False
    if last == layout.name_column:
        cell = (grid.columns[last][-1].as_py() or "").strip()
        above = distinct(decoded(grid.columns[last])[:-1])[1] if len(grid.lines) > 1 else []
        return [name for name in above if name.startswith(cell)] != [cell]
    *above, cell = [(text or "").strip() for text in grid.columns[last][-250:].to_pylist()]
    if last == grid.date_column:
        return len(cell) < max(map(len, above), default=10)
    if not cell:
        return not above or bool(above[-1])
    if not re.search(r"[\d.,+-]$|\de$", cell, re.IGNORECASE) or cell in (".", "-"):
        return False
    above = [text for text in above if re.search(r"\d", text)]
    return len(above) < _ROWS_THAT_SHOW_A_FORMAT or _fullness(cell) < max(map(_fullness, above))


def _fullness(number: str) -> tuple[bool, int]:
    """Whether it has decimals, and how many; or else how many digits."""
    *whole, end = re.split(r"[.,]", number)
    return bool(whole), len(end)


def _decimal(grid: Grid, layout: Layout, fallback: ReadOptions) -> DecimalMark | None:
    used = dict(layout.values)
    others = set(range(len(grid.columns))) - {grid.date_column, layout.name_column, *used}
    columns = [grid.columns[column] for column in (*used, *sorted(others))]
    return find_decimal(columns, grid.delimiter, fallback.decimal, grid.source)


def _numbers(grid: Grid, layout: Layout, decimal: DecimalMark | None) -> NDArray[np.float64]:
    """One row for each of the grid's, and one column for each of the layout's."""
    letter_codes = names.key(layout.field) in names.RETURNS + names.SIGNED_PRICES

    def parse(column: int, name: str) -> NDArray[np.float64]:
        place = partial(grid.place, column=name if layout.shape.startswith("wide") else layout.field)
        return parse_numbers(grid.columns[column], decimal, place, letter_codes)

    if len(layout.values) == 1:
        return parse(*layout.values[0])[:, None]
    numbers = np.empty((len(grid.lines), len(layout.values)))

    def fill(start: int) -> None:
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        numbers[:, columns] = np.array([parse(*value) for value in layout.values[columns]]).T

    # The results come in order, so the leftmost bad column is the one reported.
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        list(pool.map(fill, range(0, len(layout.values), _COLUMNS_AT_ONCE)))
    return numbers


def _names(grid: Grid, column: int) -> tuple[np.ndarray, list[str]]:
    codes, texts = distinct(grid.columns[column])
    if "" in texts:
        place = grid.place(int(np.argmax(codes == texts.index(""))), grid.head[-1][1][column])
        raise InputError(f"{place}: the name is missing. Fill it in.")
    index, series = pd.factorize(np.array([names.from_text(text) for text in texts], object))
    return _renumbered(codes, index), series.tolist()


def _renumbered(codes: np.ndarray, new_codes: np.ndarray) -> np.ndarray:
    unchanged = np.array_equal(new_codes, np.arange(len(new_codes)))
    return codes if unchanged else new_codes.astype(np.int32)[codes]


def _arranged(numbers: NDArray[np.float64], slots: np.ndarray, size: int) -> tuple[NDArray[np.float64], int]:
    """Each row in its slot, with NaN in the others, and how many rows repeat a slot."""
    if len(slots) == size and (slots[1:] > slots[:-1]).all():
        # Arrow lends its memory read-only.
        return np.require(numbers, requirements="W"), 0
    table, filled = np.full((size, numbers.shape[1]), np.nan), np.zeros(size, bool)
    table[slots], filled[slots] = numbers, True
    return table, len(slots) - int(np.count_nonzero(filled))


def _check_repeats(
    grid: Grid, numbers: NDArray[np.float64], slots: np.ndarray, day_of: Callable[[int], object]
) -> None:
    """Each row must agree with the last one that has its date and name."""
    rows, last_row = np.arange(len(slots), dtype=np.int32), np.empty(slots.max() + 1, np.int32)
    last_row[slots] = rows
    kept = last_row[slots]
    repeats = np.flatnonzero(kept != rows)
    mine, theirs = numbers[repeats], numbers[kept[repeats]]
    differs = ((mine != theirs) & ~(np.isnan(mine) & np.isnan(theirs))).any(axis=1)
    if differs.any():
        row = int(repeats[differs.argmax()])
        raise InputError(
            f"{grid.source}, {grid.unit}s {grid.lines[row]} and {grid.lines[kept[row]]}: {day_of(row)} is "
            "repeated with different values. Keep one row for each day and series."
        )


def merged(tables: Sequence[Table], source: str) -> Table:
    """Files of different series, or of different days, as one table."""
    days = np.unique(np.concatenate([table.days for table in tables]))
    series = pd.Index(list(dict.fromkeys(name for table in tables for name in table.series)))
    limits.check_table(source, len(days), len(series))
    numbers = np.full((len(days), len(series)), np.nan)
    for table in tables:
        cells = np.ix_(np.searchsorted(days, table.days), series.get_indexer(table.series))
        known = numbers[cells]
        if (clashes := np.argwhere(np.abs(known - table.numbers) > 0)).size:
            raise InputError(
                f"{table.place(*clashes[0])}: an earlier file has another value. Keep one of them."
            )
        numbers[cells] = np.where(np.isnan(known), table.numbers, known)
    notes = [f"{len(tables):,} files", *dict.fromkeys(note for table in tables for note in table.notes)]
    return replace(tables[0], source=source, days=days, series=series.tolist(), numbers=numbers, notes=notes)
