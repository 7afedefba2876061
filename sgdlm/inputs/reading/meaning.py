"""Decide whether a table holds prices, returns or percentages, and which numbers mean missing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sgdlm.config import Values
from sgdlm.errors import InputError, warn
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.options import Caller, ReadOptions
from sgdlm.inputs.reading.table import Table
from sgdlm.model.arrays import Floats

_PERCENT_CODES = [-99.99, -999.0]  # the Ken French library's
_CRSP_CODES = [-44.0, -55.0, -66.0, -77.0, -88.0, -99.0]
# Fewer rows than this may be one crash or one rally, and show nothing about signs and sizes.
_ENOUGH_ROWS = 15
# Typical absolute returns: above the first they are in percent, and below the second they are not.
_PERCENT_SIZE, _DECIMAL_SIZE = 0.15, 0.03

# The value at or below which no log-return exists, and what to say about it.
_FLOORS = {
    "prices": (
        0.0,
        "price {:g} is not positive. If the file holds returns, pass --values returns (or log-returns){}. "
        "If it is a stray, leave its cell empty.",
    ),
    "returns": (-1.0, "return {:g} loses everything or more. If the file holds percentages, pass --percent."),
    "log-returns": (-np.inf, ""),
}


def _sample(numbers: Floats) -> Floats:
    some = numbers[:: max(1, numbers.size // 200_000)]
    return some[np.isfinite(some) & (some != 0) & ~np.isin(some, _PERCENT_CODES)]


def _look_like_prices(numbers: Floats, percent: bool | None) -> bool:
    some = _sample(numbers)
    if not some.size or (some < 0).mean() > 0.01:
        return False
    # Steady small gains, such as a bill's, are positive too.
    least = 20.0 if percent else 0.5
    return bool(np.median(some) > (least / 5 if len(numbers) >= _ENOUGH_ROWS else least))


def _look_like_gross_returns(numbers: Floats) -> bool:
    """Tell whether the numbers scatter around 1 afresh each day, where a price would wander."""
    some = _sample(numbers)
    if len(numbers) < 4 * _ENOUGH_ROWS or not some.size or not 0.002 < np.median(np.abs(some - 1)) < 0.05:
        return False
    steps = _sample(np.diff(numbers, axis=0))
    return bool(steps.size and np.median(np.abs(steps)) > np.median(np.abs(some - 1)))


def _is_french(table: Table) -> bool:
    """Recognise returns in percent from the Ken French library."""
    some = _sample(table.numbers)
    signed = bool(some.size and (some < 0).mean() > 0.1 and np.median(np.abs(some)) > _DECIMAL_SIZE)
    return signed and (
        "Mkt-RF" in table.series or "-99.99" in table.titles or bool((table.numbers == -99.99).any())
    )


def _find_values(table: Table, fallback: ReadOptions, default: Values) -> Values:
    if fallback.values == "levels":
        return "levels"
    if table.field in names.LOG_RETURNS:
        return "log-returns"
    if table.field in names.RETURNS or table.percent_signs or _is_french(table):
        return "log-returns" if fallback.values == "log-returns" else "returns"
    # After returns, a few rows such as 1.2 and 0.8 may as well be gains in percent.
    maybe_percent = fallback.percent or (fallback.values != "prices" and len(table.numbers) < _ENOUGH_ROWS)
    if fallback.values and _look_like_prices(table.numbers, maybe_percent):
        return "prices"
    if fallback.values in ("returns", "log-returns"):
        return fallback.values if table.field not in names.ADJUSTED + names.CLOSES[:-1] else "prices"
    if default == "prices" and not fallback.values and _look_like_gross_returns(table.numbers):
        raise InputError(
            f"{table.source}: the values scatter around 1, like gross returns. "
            "Subtract 1 and pass --values returns, or pass --values prices."
        )
    return default


def _is_in_percent_signs(table: Table, percent: bool | None) -> bool:
    """Tell whether the values have percent signs. Refuse a mix, since a bare 0.012 may stand for 1.2%."""
    if not (signed := table.signed_cells()).any():
        return False
    if percent is False:
        raise InputError(f"{table.source}: the values have percent signs. Do not set percent = false.")
    if (bare := ~signed & (np.abs(_without_codes(table, "returns", percent=True)) > 0)).any():
        day, series = divmod(int(bare.argmax()), bare.shape[1])
        raise InputError(
            f"{table.place(day, series)}: {table.numbers[day, series]:g} has no percent sign, but other "
            "values do. Write them all alike, or pass --percent if all are in percent."
        )
    return True


def _find_percent(table: Table, fallback: ReadOptions, caller: Caller) -> bool | None:
    if _is_french(table):
        return True
    if (size := _typical_size(table)) > _PERCENT_SIZE and fallback.percent is None:
        raise InputError(_like_percentages(table, size, caller))
    return None if fallback.percent and size < _DECIMAL_SIZE else fallback.percent


def _typical_size(table: Table) -> float:
    """Return the median absolute value, or NaN if the rows are too few."""
    some = _sample(table.numbers)
    return float(np.median(np.abs(some))) if len(table.numbers) >= _ENOUGH_ROWS and some.size else np.nan


def _like_percentages(table: Table, size: float, caller: Caller) -> str:
    other = "" if caller.flags_only else ", or set percent = false if they are not"
    problem = f"a typical return is {size:.2g}, so they look like percentages"
    return f"{table.source}: {problem}. Pass --percent{other}."


def interpreted(table: Table, options: ReadOptions, fallback: ReadOptions, caller: Caller) -> Table:
    """Turn the numbers into positive prices, log-returns or levels, and record in `found` what they were."""
    values = options.values or _find_values(table, fallback, caller.default)
    percent = options.percent
    or_levels = "" if caller.flags_only else "; to forecast the values themselves, pass --values levels"
    if values == "levels":
        if percent:
            raise InputError(f"{table.source}: levels are forecast in their own units. Drop --percent.")
        found = table.found._replace(values=values)
        return replace(table, found=found, notes=[*table.notes, "values: levels"])
    if values == "prices":
        if percent:
            raise InputError(
                f"{table.source}: prices cannot be in percent. Pass --values returns, or drop --percent."
            )
    elif _look_like_prices(table.numbers, percent or table.percent_signs or fallback.percent):
        or_percent = " If they are in percent, pass --percent." * (not _look_like_prices(table.numbers, True))
        raise InputError(
            f"{table.source}: the values look like prices, not {values}. Pass --values prices{or_levels}."
            f"{or_percent}"
        )
    elif not percent and _is_in_percent_signs(table, percent):
        percent = True
    elif percent is None and (options.values or fallback.percent or caller.default == "prices"):
        percent = _find_percent(table, fallback, caller)
    elif percent is None and fallback.percent is None and (size := _typical_size(table)) > _PERCENT_SIZE:
        # Log-returns in memory are taken at any scale. It is `risk` that needs them to be real ones.
        warn(_like_percentages(table, size, caller))
    numbers = _without_codes(table, values, percent)
    numbers = numbers / 100 if percent else numbers
    floor, complaint = _FLOORS[values]
    if (too_low := numbers <= floor).any():
        day, series = divmod(int(too_low.argmax()), numbers.shape[1])
        problem = complaint.format(table.numbers[day, series], or_levels)
        raise InputError(f"{table.place(day, series)}: {problem}")
    return replace(
        table,
        numbers=np.log1p(numbers) if values == "returns" else numbers,
        found=table.found._replace(values=values, percent=percent),
        notes=[*table.notes, f"values: {values}" + " in percent" * bool(percent)],
    )


def check_signs_alike(tables: Sequence[Table], options: ReadOptions) -> None:
    """Refuse a short file without percent signs beside files with them: it may be on either scale."""
    if options.percent or not any(table.percent_signs for table in tables):
        return
    for table in tables:
        if not table.percent_signs and len(table.numbers) < _ENOUGH_ROWS and _sample(table.numbers).size:
            raise InputError(
                f"{table.source}: the values have no percent signs, but those of other files do. "
                "Write them all alike, or pass --percent if all are in percent."
            )


def _without_codes(table: Table, values: Values, percent: bool | None) -> Floats:
    numbers = table.numbers
    if values != "prices":
        codes = _PERCENT_CODES if percent else _PERCENT_CODES + _CRSP_CODES
        return np.where(np.isin(numbers, codes), np.nan, numbers)
    if table.field in names.SIGNED_PRICES:
        # CRSP marks a quote midpoint with a minus, and the lack of any price with a zero.
        return np.where(numbers == 0, np.nan, np.abs(numbers))
    return numbers


def log_returns(prices: Floats) -> Floats:
    """Return the log-returns of all rows but the first, each from its series' last price."""
    earlier = pd.DataFrame(prices[:-1]).ffill().to_numpy() if np.isnan(prices).any() else prices[:-1]
    ratios = prices[1:] / earlier
    return np.log(ratios, out=ratios)


def without_closed_days(prices: Table) -> Table:
    """Drop the rows without a price on which the market was evidently shut.

    Several series that all lack a price show that; one series alone may just have a gap.
    """
    empty = np.isnan(prices.numbers).all(axis=1)
    closed = empty if len(prices.series) > 1 else empty & ~np.is_busday(prices.days)
    notes = [f"rows without any price, dropped as closed days: {closed.sum():,}"] * bool(closed.any())
    if gaps := int((empty & ~closed).sum()):
        notes += [f"rows without a price, kept as gaps: {gaps:,}. Delete those that are holidays."]
    keep = ~closed if closed.any() else slice(None)
    return replace(prices, days=prices.days[keep], numbers=prices.numbers[keep], notes=prices.notes + notes)
