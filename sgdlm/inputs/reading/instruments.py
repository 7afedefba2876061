"""Decide whether columns with unknown headings belong to one instrument, and which is its close."""

from contextlib import suppress

import numpy as np

from sgdlm.config import DecimalMark
from sgdlm.errors import InputError, warn
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.bars import Certainty, find_adjusted_copies, find_bars, find_volumes
from sgdlm.inputs.reading.columns import decoded, distinct
from sgdlm.inputs.reading.dates import parse_dates
from sgdlm.inputs.reading.grid import Grid
from sgdlm.inputs.reading.names import key
from sgdlm.inputs.reading.numbers import find_decimal, parse_numbers
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.model.arrays import Floats, Integers
from sgdlm.wording import listing

_ROWS_SEARCHED = 5000
_FEWEST_PRICES, _MOST_BESIDE_A_VOLUME = 3, 4


def close_by_numbers(
    grid: Grid, headings: dict[int, str], rows: Integers | None, options: ReadOptions, fallback: ReadOptions
) -> str | None:
    """Return the close's heading, or None if the columns are not bars. `rows` picks one series' rows."""
    may_be_prices = options.values in (None, "prices") and fallback.values != "levels"
    if len(headings) < _FEWEST_PRICES or not may_be_prices:
        return None
    own = (np.arange(len(grid.lines) - grid.unterminated) if rows is None else rows)[:_ROWS_SEARCHED]
    labels, values = _numbers(grid, headings, options.decimal or fallback.decimal, own)

    def in_order() -> Integers:
        codes, texts = distinct(decoded(grid.columns[grid.date_column]).take(own))

        def place(index: int) -> str:
            return grid.place(own[np.argmax(codes == index)], grid.date_column + 1)

        days, _ = parse_dates(texts, place, options.date_order, fallback.date_order)
        return np.argsort(days[codes], kind="stable")

    if len(own) < 2 or not (bars := find_bars(values, in_order)):
        return None
    closes = [labels[column] for column in bars.closes]
    known = [heading for heading in closes if key(heading) in names.VALUE_FIELDS]
    if bars.copies and len(closes) > 1:
        known = []  # A heading such as Close does not say which copy is adjusted.
    if preferred := list(filter(names.is_adjusted_close, closes)) or known:
        return options.column or preferred[0]
    if options.column or (bars.certainty is Certainty.POSSIBLE and options.values):
        return options.column
    if len(closes) > 1 or bars.certainty is Certainty.POSSIBLE:
        may_be_wide = bars.certainty is Certainty.POSSIBLE and rows is None
        apart = ", or --values prices if they are separate series" * may_be_wide
        raise InputError(
            f"{grid.source}: the columns behave like one instrument's open, high, low and close, but they "
            f"do not settle it. Pass --column with one of {listing(closes)}{apart}."
        )
    if bars.certainty is Certainty.LIKELY and not grid.headless:
        warn(
            f"{grid.source}: these few rows behave like one instrument's open, high, low and close, so only "
            f"{closes[0]} is read. If they are separate series, supply more rows."
        )
    return closes[0]


def warn_of_adjusted_copies(grid: Grid, headings: dict[int, str], close: str, options: ReadOptions) -> None:
    """Warn if a column with an unknown heading looks like an adjusted copy of `close`."""
    unknown = {j: text for j, text in headings.items() if key(text) not in names.FIELDS or text == close}
    if len(unknown) < 2 or options.column or key(close) not in names.CLOSES:
        return
    labels, values = _numbers(grid, unknown, options.decimal)
    columns = find_adjusted_copies(values, labels.index(close)) if close in labels else []
    if copies := [labels[column] for column in columns]:
        warn(
            f"{grid.source}: {close} is read, but {listing(copies)} differs from it as an adjusted close "
            "would. Pass --column with the one that is adjusted."
        )


def warn_of_volumes(
    grid: Grid, headings: dict[int, str], options: ReadOptions, fallback: ReadOptions
) -> None:
    headings = {j: heading for j, heading in headings.items() if not names.is_volume(heading)}
    if not 1 < len(headings) <= _MOST_BESIDE_A_VOLUME or options.column or options.values or fallback.values:
        return
    labels, values = _numbers(grid, headings, options.decimal)
    if labels and (volumes := [labels[column] for column in find_volumes(values)]):
        prices = [heading for heading in labels if heading not in volumes]
        warn(
            f"{grid.source}: {listing(volumes)} is read as a price, but behaves like a volume. To read one "
            f"column alone, pass --column with one of {listing(prices)}; --values prices confirms this "
            "reading."
        )


def _numbers(
    grid: Grid, headings: dict[int, str], decimal: DecimalMark | None, rows: Integers | None = None
) -> tuple[list[str], Floats]:
    """Return the headings of the numeric columns, and their first values (rows, columns)."""
    rows = np.arange(min(len(grid.lines), _ROWS_SEARCHED)) if rows is None else rows
    columns = {column: decoded(grid.columns[column]).take(rows) for column in headings}
    with suppress(InputError):
        decimal = decimal or find_decimal(list(columns.values()), grid.delimiter, None, grid.source)
    found = {}
    for column, cells in columns.items():
        with suppress(InputError):
            found[column] = parse_numbers(cells, decimal, str)
    return [headings[column] for column in found], np.reshape(list(found.values()), (len(found), len(rows))).T
