"""Leave out a last line without a line break if it looks like the end of an interrupted download."""

import re

from sgdlm.errors import warn
from sgdlm.inputs.reading.columns import decoded, distinct, texts_of
from sgdlm.inputs.reading.grid import Grid

_ROWS_SEARCHED, _ROWS_OF_A_FORMAT = 250, 5
_CHANCE_ZEROS = 2  # at a number's end, which a writer may have dropped


def without_cut_off_row(grid: Grid, values: set[int], name_column: int | None) -> Grid:
    """Drop the last row if it may be cut off in its date, its name or one of the columns `values`."""
    if not _may_be_cut_off(grid, values, name_column):
        return grid
    warn_cut_off(grid.source, grid.lines[-1])
    return grid.rows(grid.lines < grid.lines[-1])


def _may_be_cut_off(grid: Grid, values: set[int], name_column: int | None) -> bool:
    last = len(grid.columns) - 1
    if not grid.unterminated or last not in (grid.date_column, name_column, *values):
        return False
    *above, cell = texts_of(grid.columns[last][-_ROWS_SEARCHED:])
    if last == name_column:
        known = distinct(decoded(grid.columns[last])[:-1])[1] if above else []
        return cell not in known and any(name.startswith(cell) for name in known)
    if last == grid.date_column:
        return len(cell) < min(map(len, above), default=0)
    if not cell:
        return all(above)
    if cell in (".", "-") or not re.search(r"[\d.,+-]$|\de$", cell, re.IGNORECASE):
        return False
    return not cell[-1].isdecimal() or _is_short(cell, [text for text in above if re.search(r"\d$", text)])


def _is_short(number: str, above: list[str]) -> bool:
    if not above:
        return False
    (digits, decimals), sizes = _size(number), list(map(_size, above))
    if not decimals and digits < min(each for each, _ in sizes[-_ROWS_OF_A_FORMAT:]):
        return True
    usual = {each for _, each in sizes}
    # A writer that keeps its zeros gives every number as many decimals.
    fixed = len(usual) == 1 and len(above) >= _ROWS_OF_A_FORMAT and any(text[-1] == "0" for text in above)
    return decimals < min(usual) - (0 if fixed else _CHANCE_ZEROS)


def _size(number: str) -> tuple[int, int]:
    """Count the digits before and after the last point or comma."""
    whole, mark, end = re.sub(r"[^\d.]", "", number.replace(",", ".")).rpartition(".")
    return (len(whole.replace(".", "")), len(end)) if mark else (len(end), 0)


def warn_cut_off(source: str, line: int) -> None:
    warn(f"{source}, line {line}: left out, as it may be cut off. If it is whole, end it with a line break.")
