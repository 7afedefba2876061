"""Deciding which of the input's days may enter the store, and warning of what looks wrong with it."""

import warnings
from collections.abc import Sequence
from itertools import compress

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.io.calendar import after_long_gaps, sessions_between
from sgdlm.io.returns import Quotes
from sgdlm.io.schema import Status
from sgdlm.model.arrays import Floats
from sgdlm.universe.history import DORMANT_DAYS, MarketHistory
from sgdlm.universe.panel import aligned, day_of
from sgdlm.wording import listing

_UNDELIVERED_SHARE, _UNCHANGED_SHARE = 0.25, 0.4
# Of a series' typical return: a smaller change to a past one is not worth a warning.
_REVISION_SHARE = 0.02


def _warn(message: str) -> None:
    warnings.warn(message, SgdlmWarning, stacklevel=3)


def delivered(quotes: Quotes, config: Config, yesterday: xr.DataArray | None = None) -> Quotes:
    """Up to `until`, and without a last row that looks incomplete. `yesterday` is the store's last row."""
    times = quotes.returns["time"].values
    if config.until and len(times) and np.datetime64(config.until) <= times[-1]:
        return quotes.until(np.datetime64(config.until))
    if not len(times) or (yesterday is None and len(times) < 2):
        return quotes
    last = quotes.returns[-1]
    before = quotes.returns[-2] if len(times) > 1 else yesterday
    assert before is not None
    values = last.reindex(series=before["series"].values).values[np.abs(before.values) > 0]
    missing, unchanged = np.isnan(values).sum(), (values == 0).sum()
    if last.isnull().all() or missing > max(1, _UNDELIVERED_SHARE * len(values)):
        fault = f"{missing} of the {len(values)} series that moved the day before have no value"
    elif unchanged > max(2, _UNCHANGED_SHARE * len(values)):
        fault = f"{unchanged} of the {len(values)} series that moved the day before are unchanged"
    else:
        return quotes
    day = day_of(times[-1])
    _warn(
        f"{day} looks half delivered and is left for the next run: {fault}. --until {day} takes it as it is."
    )
    return quotes.until(times[-1] - 1)


def new_days(quotes: Quotes, history: MarketHistory, config: Config) -> Quotes:
    """The days after the store's last, with every return taken between prices of the same file."""
    names = set(quotes.returns["series"].values.tolist())
    if not names & set(history.series):
        raise InputError(f"the input has none of the store's series, such as {history.series[0]}.")
    if quotes.prices is not None and quotes.prices["time"].values[-1] > history.time:
        quotes = (
            quotes
            if history.time in quotes.prices["time"].values
            else _bridged(quotes.prices, history, config)
        )
    quotes = quotes.after(history.time)
    trading = compress(history.series, history.listed)
    if len(quotes.returns) and (gone := [name for name in trading if name not in names]):
        _warn(
            f"the input has no column for {listing(gone)}: "
            f"missing for now, and delisted after {DORMANT_DAYS} days."
        )
    return quotes


def _bridged(prices: xr.DataArray, history: MarketHistory, config: Config) -> Quotes:
    last = day_of(history.time)
    if not config.allow_gap:
        raise InputError(
            f"the prices have no row for {last}, the store's last day, so a split since then would "
            "look like a crash. Include that row, or pass --allow-gap to continue from the stored prices."
        )
    if np.isnan(history.prices).all():
        raise InputError(f"the store has no prices of {last} to continue from. Include that day's row.")
    stored = xr.DataArray(
        history.prices[None], {"time": [history.time], "series": np.array(history.series, dtype=object)}
    )
    later = prices.isel(time=prices["time"].values > history.time)
    return Quotes.of_prices(xr.concat([stored.reindex(series=later["series"].values), later], "time"))


def without_skipped_days(quotes: Quotes, earlier: np.ndarray, config: Config) -> Quotes:
    """Check the spacing of the days that follow the times `earlier`."""
    new = quotes.returns["time"].values
    if not len(new):
        return quotes
    if not config.calendar:
        late = np.intersect1d(after_long_gaps(np.concatenate([earlier[-20:], new])), new)
        if len(late):
            days = listing([day_of(day) for day in late])
            _warn(
                f"an unusually long gap comes before {days}. "
                "If trading days are missing, --calendar finds them."
            )
        return quotes
    skipped = np.setdiff1d(sessions_between(config.calendar, earlier[-1], new[-1]), new)
    if not len(skipped):
        return quotes
    problem = f"the input skips {listing([day_of(day) for day in skipped])}, when {config.calendar} traded"
    if not config.allow_gap:
        raise InputError(f"{problem}. Add the missing rows, or pass --allow-gap to go on without them.")
    _warn(f"{problem}.")
    if quotes.prices is None:
        return quotes
    returns = quotes.returns.copy()
    returns[np.searchsorted(new, skipped)] = np.nan  # A move across a gap is not one day's return.
    return quotes._replace(returns=returns)


def warn_of_revisions(quotes: Quotes, stored: xr.Dataset, history: MarketHistory) -> None:
    """Compare the input's past returns with those that were published."""
    times, given = stored["time"].values, quotes.returns["time"].values
    given = given[(given >= times[0]) & (given <= times[-1])]
    if len(inserted := np.setdiff1d(given, times)):
        _warn(
            "the input has past days that the store lacks, and they stay out: "
            f"{listing([*map(day_of, inserted)])}."
        )
    rows = np.flatnonzero(np.isin(times, given))
    if not len(rows):
        return
    published, status = (
        stored[name][rows[0] : rows[-1] + 1].values[rows - rows[0]] for name in ("observed", "status")
    )
    now = aligned(quotes.returns, times[rows], history.series)
    tolerance = _REVISION_SHARE * np.sqrt(history.recent.variance) + _rounding(
        quotes, times[rows], history.series
    )
    gaps = np.isnan(published) & (status & Status.NOT_LISTED == 0)
    # A wholly empty row follows skipped days, and the input's move across those fills nothing.
    filled = gaps & ~np.isnan(now) & ~np.isnan(published).all(axis=1, keepdims=True)
    day, column = np.nonzero((np.abs(now - published) > tolerance) | filled)
    if len(day):
        cells = [
            f"{history.series[j]} on {day_of(times[rows[i]])}"
            for i, j in zip(day[-9:], column[-9:], strict=True)
        ]
        _warn(
            f"{len(day):,} past returns differ from the store's, which are kept: {', '.join(cells[::-1])}"
            f"{' and earlier ones' * (len(day) > 9)}. "
            f"To use the new ones, `sgdlm rewind` to before {day_of(times[rows[day[0]]])}."
        )


def _rounding(quotes: Quotes, times: np.ndarray, series: Sequence[str]) -> Floats | float:
    """How far rounding the prices, then and now, can have moved each return."""
    if quotes.prices is None:
        return 0.0
    sample = np.nan_to_num(quotes.prices.values[-20:])
    step = np.zeros(sample.shape[1])
    for decimals in range(6, -1, -1):
        step[np.isclose(sample, sample.round(decimals), rtol=1e-12, atol=0).all(axis=0)] = 10.0**-decimals
    return 2.5 * aligned(quotes.prices.copy(data=step / quotes.prices.values), times, series)
