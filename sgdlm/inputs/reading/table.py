"""Parse a grid's cells into numbers by day and series, oldest first and without repeats."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sgdlm import limits
from sgdlm.config import DecimalMark
from sgdlm.cores import usable_cores
from sgdlm.errors import InputError, warn
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.adjustments import adjusted
from sgdlm.inputs.reading.columns import distinct, encoded
from sgdlm.inputs.reading.cut_off import without_cut_off_row
from sgdlm.inputs.reading.dates import parse_dates, warn_if_shifted
from sgdlm.inputs.reading.extra_columns import holds_hours
from sgdlm.inputs.reading.grid import Grid, NoRowsError
from sgdlm.inputs.reading.layout import Layout, find_layout
from sgdlm.inputs.reading.numbers import find_decimal, has_percent_signs, parse_numbers, with_percent_sign
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.model.arrays import Flags, Floats

_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class Table:
    source: str
    days: np.ndarray
    series: list[str]
    numbers: Floats  # (days, series)
    field: str  # the key of the heading under which the numbers stood
    titles: str
    percent_signs: bool  # whether its first rows and columns have any
    signed_cells: Callable[[], Flags]  # flags all `numbers` with a percent sign; slow, so only on demand
    found: ReadOptions
    notes: list[str]
    place: Callable[[int, int], str]  # says where a day's and a series' cell is in the file


def table_of(grid: Grid, options: ReadOptions, fallback: ReadOptions) -> Table:
    if not len(grid.lines):
        raise NoRowsError(f"{grid.source}: too few rows to give a return. Supply more history.")
    layout = find_layout(grid, options, fallback)
    whole = without_cut_off_row(grid, {column for column, _ in layout.values}, layout.name_column)
    if whole is not grid:
        return table_of(whole, options, fallback)
    limits.check_table(grid.source, len(grid.lines), len(layout.values))
    codes, texts = distinct(grid.columns[grid.date_column])
    date_heading = grid.head[-1][1][grid.date_column] or grid.date_column + 1

    def date_place(index: int) -> str:
        return grid.place(int(np.argmax(codes == index)), date_heading)

    dates, order = parse_dates(texts, date_place, options.date_order, fallback.date_order)
    warn_if_shifted(texts, dates, grid.source)
    days, day_of_text = np.unique(dates, return_inverse=True)
    decimal = options.decimal or _decimal(grid, layout, fallback)
    numbers = _numbers(grid, layout, decimal)

    slots, series, width = day_of_text.astype(np.int32)[codes], [name for _, name in layout.values], 1
    if layout.name_column is not None:
        series_of_row, series = _names(grid, layout.name_column)
        limits.check_table(grid.source, len(days), width := len(series))
        slots = slots * width
        slots += series_of_row
    table, repeats = _arranged(numbers, slots, len(days) * width)
    if repeats:
        _check_repeats(grid, numbers, slots, lambda row: days[slots[row] // width])
    table = table.reshape(shape := (len(days), len(series)))

    def like_table(cells: np.ndarray) -> Floats:
        return _arranged(cells, slots, len(days) * width)[0].reshape(shape)

    def signed_cells() -> Flags:
        signs = np.array([with_percent_sign(grid.columns[column]) for column, _ in layout.values]).T
        return like_table(signs) == 1 if signs.any() else np.zeros(shape, bool)

    if layout.factor_column is not None:
        heading = grid.head[-1][1][layout.factor_column]
        factors = parse_numbers(
            grid.columns[layout.factor_column], decimal, partial(grid.place, column=heading)
        )
        table = adjusted(table, like_table(factors[:, None]), heading)

    def place(day: int, column: int) -> str:
        row = np.flatnonzero(slots == day * width + column % width).max(initial=-1)
        return grid.place(row, layout.heading_of(series[column]))

    notes = [f"shape: {layout.shape}" + f"; column used: {layout.field}" * bool(layout.field)]
    notes += [] if layout.factor_column is None else [f"adjusted by {heading}"]
    notes += [f"dates: {order or 'unambiguous'}; decimal mark: {'comma' if decimal == ',' else 'point'}"]
    notes += [f"repeated identical rows dropped: {repeats:,}"] * bool(repeats)
    return Table(
        grid.source,
        days,
        series,
        table,
        names.key(layout.field),
        " ".join(cell for _, cells in grid.head[:-1] for cell in cells).lower(),
        any(has_percent_signs(grid.columns[column]) for column, _ in layout.values[:20]),
        signed_cells,
        ReadOptions(date_order=order, decimal=decimal),
        notes,
        place,
    )


def _decimal(grid: Grid, layout: Layout, fallback: ReadOptions) -> DecimalMark | None:
    used = dict(layout.values)
    others = set(range(len(grid.columns))) - {grid.date_column, layout.name_column, *used}
    columns = [grid.columns[column] for column in (*used, *sorted(others))]
    return find_decimal(columns, grid.delimiter, fallback.decimal, grid.source)


def _numbers(grid: Grid, layout: Layout, decimal: DecimalMark | None) -> Floats:
    """Parse the columns of values, as (the grid's rows, the layout's values)."""
    letter_codes = names.key(layout.field) in names.RETURNS + names.SIGNED_PRICES

    def parse(column: int, name: str) -> Floats:
        place = partial(grid.place, column=layout.heading_of(name))
        return parse_numbers(grid.columns[column], decimal, place, letter_codes)

    if len(layout.values) == 1:
        return parse(*layout.values[0])[:, None]
    numbers = np.empty((len(grid.lines), len(layout.values)))

    def fill(start: int) -> None:
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        numbers[:, columns] = np.array([parse(*value) for value in layout.values[columns]]).T

    # The results come in order, so the leftmost bad column is the one reported.
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(fill, range(0, len(layout.values), _COLUMNS_AT_ONCE)))
    return numbers


def _names(grid: Grid, column: int) -> tuple[np.ndarray, list[str]]:
    limits.check_table(grid.source, 0, len(encoded(grid.columns[column]).dictionary))
    codes, texts = distinct(grid.columns[column])
    if "" in texts:
        place = grid.place(int(np.argmax(codes == texts.index(""))), grid.head[-1][1][column])
        raise InputError(f"{place}: the name is missing. Fill it in.")
    index, series = pd.factorize(np.array([names.from_text(text) for text in texts], object))
    spellings: dict[str, str] = {}
    clashes = [name for name in series if spellings.setdefault(name.casefold(), name) != name]
    if clashes:
        both = f"{spellings[clashes[0].casefold()]} and {clashes[0]}"
        warn(
            f"{grid.source}: {both} differ only in case, and are read as two series. "
            "If they are one, spell them alike."
        )
    return index.astype(np.int32)[codes], series.tolist()


def _arranged(numbers: Floats, slots: np.ndarray, size: int) -> tuple[Floats, int]:
    """Put each row at the index that `slots` gives it, with NaN elsewhere. Also count the repeated slots."""
    if len(slots) == size and (slots[1:] > slots[:-1]).all():
        # Arrow lends its memory read-only.
        return np.require(numbers, requirements="W"), 0
    table, filled = np.full((size, numbers.shape[1]), np.nan), np.zeros(size, bool)
    table[slots], filled[slots] = numbers, True
    return table, len(slots) - int(np.count_nonzero(filled))


def _check_repeats(grid: Grid, numbers: Floats, slots: np.ndarray, day_of: Callable[[int], object]) -> None:
    """Refuse a row that differs from the last one with the same date and name."""
    rows, last_row = np.arange(len(slots), dtype=np.int32), np.empty(slots.max() + 1, np.int32)
    last_row[slots] = rows
    kept = last_row[slots]
    repeats = np.flatnonzero(kept != rows)
    mine, theirs = numbers[repeats], numbers[kept[repeats]]
    differs = ((mine != theirs) & ~(np.isnan(mine) & np.isnan(theirs))).any(axis=1)
    if differs.any():
        row = int(repeats[differs.argmax()])
        place = f"{grid.source}, {grid.unit}s {grid.lines[row]} and {grid.lines[kept[row]]}: {day_of(row)}"
        stamps = [j for j in range(len(grid.columns)) if j == grid.date_column or holds_hours(grid, j)]
        if any(grid.columns[j][row].as_py() != grid.columns[j][int(kept[row])].as_py() for j in stamps):
            raise InputError(
                f"{place} is repeated at different times, and intraday rows cannot be forecast. "
                "Keep one row for each day, such as its last."
            )
        raise InputError(f"{place} is repeated with different values. Keep one row for each day and series.")
