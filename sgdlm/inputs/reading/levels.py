"""Warn of levels, such as sales or rates, that were taken for prices or returns."""

import numpy as np

from sgdlm.errors import warn
from sgdlm.inputs.reading.options import Caller
from sgdlm.inputs.reading.table import Table
from sgdlm.model.arrays import Floats

_FEWEST_ROWS, _MOST_ROWS, _MOST_SERIES = 36, 1000, 200
_CYCLES = (4, 5, 7, 12, 52)
# Autocorrelations beyond these are not found in a market's returns.
_REVERTING, _SEASONAL, _PERSISTENT = -0.3, 0.45, 0.9
_STANDARD_ERRORS = 3.5


def warn_if_levels(table: Table, caller: Caller) -> None:
    numbers = table.numbers[-_MOST_ROWS:, :: 1 + len(table.series) // _MOST_SERIES]
    if len(numbers) < _FEWEST_ROWS:
        return
    if table.found.values == "prices":
        sign = sign_of_levels(np.diff(np.log(numbers), axis=0))
    else:
        sign = "each is close to the one before" if _correlation(numbers, 1) > _PERSISTENT else None
    if sign:
        levels = " To forecast them as they are, pass --values levels, with a new store."
        advice = "" if caller.flags_only else levels
        warn(
            f"{table.source}: the values are read as {table.found.values}, but {sign}.{advice} "
            f"To confirm this reading, pass --values {table.found.values}."
        )


def sign_of_levels(moves: Floats) -> str | None:
    """Say what these changes in logs (rows, series) show that those of prices would not, if anything."""
    if max(_correlation(moves, lag) for lag in _CYCLES) > _SEASONAL:
        return "they have seasons"
    return "their moves are undone at once" if _correlation(moves, 1) < _REVERTING else None


def _correlation(table: Floats, lag: int) -> float:
    """Estimate the median autocorrelation from signs, so as to resist outliers. Return 0 if insignificant."""
    counts = (~np.isnan(table)).sum(axis=0)
    signs = np.sign(np.nan_to_num(table - np.nansum(table, axis=0) / np.maximum(counts, 1))) * (table != 0)
    pairs = signs[lag:] * signs[:-lag]
    known = np.abs(pairs).sum(axis=0)
    if not (enough := known >= _FEWEST_ROWS / 2).any():
        return 0.0
    agreement = np.median(pairs.sum(axis=0)[enough] / known[enough])
    # Series move together, so the evidence is counted by rows.
    by_row = pairs.sum(axis=1)
    clear = abs(by_row.sum()) > _STANDARD_ERRORS * np.linalg.norm(by_row)
    return float(np.sin(np.pi / 2 * agreement) * clear)
