"""Whether columns with unknown headings are one instrument's, and which is its close."""

import warnings
from contextlib import suppress

import numpy as np

from sgdlm.config import DecimalMark
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.bars import Trust, find_bars, find_twins, find_volumes
from sgdlm.inputs.reading.columns import decoded, distinct
from sgdlm.inputs.reading.dates import parse_dates
from sgdlm.inputs.reading.grid import Grid
from sgdlm.inputs.reading.numbers import find_decimal, parse_numbers
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.model.arrays import Floats, Integers
from sgdlm.wording import listing

_ROWS_SEARCHED = 5000
_FEWEST_PRICES, _MOST_BESIDE_A_VOLUME = 3, 4


def close_by_numbers(
    grid: Grid, headings: dict[int, str], rows: Integers | None, options: ReadOptions, fallback: ReadOptions
) -> str | None:
    """The close's heading, or None if the columns are not an instrument's. `rows` are of one series."""
    if len(headings) < _FEWEST_PRICES or not _may_be_prices(options, fallback):
        return None
    own = (np.arange(len(grid.lines) - grid.unterminated) if rows is None else rows)[:_ROWS_SEARCHED]
    labels, values = _numbers(grid, headings, own, options.decimal or fallback.decimal)

    def in_order() -> Integers:
        codes, texts = distinct(decoded(grid.columns[grid.date_column]).take(own))

        def place(index: int) -> str:
            return grid.place(own[np.argmax(codes == index)], grid.date_column + 1)

        return np.argsort(
            parse_dates(texts, place, options.date_order, fallback.date_order)[0][codes], kind="stable"
        )

    if len(own) < 2 or not (bars := find_bars(values, in_order)):
        return None
    closes = [labels[column] for column in bars.closes]
    known = [heading for heading in closes if names.key(heading) in names.VALUE_FIELDS]
    if preferred := list(filter(names.is_adjusted_close, closes)) or known * (
        not bars.twins or len(closes) == 1
    ):
        return options.column or preferred[0]
    if options.column or (bars.trust is Trust.POSSIBLE and options.values):
        return options.column
    if len(closes) > 1 or bars.trust is Trust.POSSIBLE:
        apart = ", or --values prices if they are separate series" * (
            bars.trust is Trust.POSSIBLE and rows is None
        )
        raise InputError(
            f"{grid.source}: the columns behave like one instrument's open, high, low and close, but they "
            f"do not settle it. Pass --column with one of {listing(closes)}{apart}."
        )
    if bars.trust is Trust.LIKELY and not grid.headless:
        warnings.warn(
            f"{grid.source}: these few rows behave like one instrument's open, high, low and close, so only "
            f"{closes[0]} is read. If they are separate series, supply more rows.",
            SgdlmWarning,
            stacklevel=2,
        )
    return closes[0]


def warn_of_twins(grid: Grid, headings: dict[int, str], close: str, options: ReadOptions) -> None:
    """Of a close that was chosen by its heading, beside columns whose headings are unknown."""
    unknown = {
        j: heading
        for j, heading in headings.items()
        if names.key(heading) not in names.FIELDS or heading == close
    }
    if len(unknown) < 2 or options.column or names.key(close) not in names.CLOSES:
        return
    labels, values = _numbers(grid, unknown, np.arange(min(len(grid.lines), _ROWS_SEARCHED)), options.decimal)
    if close in labels and (twins := [labels[column] for column in find_twins(values, labels.index(close))]):
        warnings.warn(
            f"{grid.source}: {close} is read, but {listing(twins)} differs from it as an adjusted close "
            "would. Pass --column with the one that is adjusted.",
            SgdlmWarning,
            stacklevel=2,
        )


def warn_of_volumes(
    grid: Grid, headings: dict[int, str], options: ReadOptions, fallback: ReadOptions
) -> None:
    headings = {
        j: heading for j, heading in headings.items() if names.key(heading) not in names.VOLUMES - {"vol"}
    }
    if not 1 < len(headings) <= _MOST_BESIDE_A_VOLUME or options.column or options.values or fallback.values:
        return
    labels, values = _numbers(
        grid, headings, np.arange(min(len(grid.lines), _ROWS_SEARCHED)), options.decimal
    )
    if labels and (volumes := [labels[column] for column in find_volumes(values)]):
        prices = [heading for heading in labels if heading not in volumes]
        warnings.warn(
            f"{grid.source}: {listing(volumes)} is read as a price, but behaves like a volume. To read one "
            f"column alone, pass --column with one of {listing(prices)}; --values prices confirms this "
            "reading.",
            SgdlmWarning,
            stacklevel=2,
        )


def _may_be_prices(options: ReadOptions, fallback: ReadOptions) -> bool:
    return (options.values or "prices") == "prices" and fallback.values != "levels"


def _numbers(
    grid: Grid, headings: dict[int, str], rows: Integers, decimal: DecimalMark | None
) -> tuple[list[str], Floats]:
    """The columns that hold numbers: their headings, and their values (rows, columns)."""
    columns = {column: decoded(grid.columns[column]).take(rows) for column in headings}
    with suppress(InputError):
        decimal = decimal or find_decimal(list(columns.values()), grid.delimiter, None, grid.source)
    found = {}
    for column, cells in columns.items():
        with suppress(InputError):
            found[column] = parse_numbers(cells, decimal, str)
    return [headings[column] for column in found], np.reshape(list(found.values()), (len(found), len(rows))).T
