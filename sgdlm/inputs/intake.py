"""Deciding which of the input's days may enter the store, and warning of what looks wrong with it."""

import logging
from datetime import date
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError, warn
from sgdlm.inputs.calendar import after_long_gaps, sessions_between
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel, day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Spacing
from sgdlm.model.arrays import Floats
from sgdlm.wording import listing

_UNDELIVERED_SHARE, _UNCHANGED_SHARE = 0.25, 0.4
_TELLING_ROWS = 100  # that show on which days of the week each series trades
_DAY = np.timedelta64(1, "D")
_LONG_WEEKEND = 4  # days
_USUAL_STEPS = 3  # A row that comes more than so many after the last is far from it.
_FAR_IN_THE_FUTURE, _FAR_IN_THE_PAST = 6 * _DAY, 20 * _DAY  # at the least

_log = logging.getLogger("sgdlm")


class Cut(NamedTuple):
    """Which of an input's rows may enter the store tonight."""

    last: np.datetime64  # the latest time that may
    reason: str | None = None  # why later rows are held back
    asked: bool = False  # whether `until` names it, so that the rows up to it are taken as they are


def believable_dates(times: np.ndarray, config: Config, history: MarketHistory) -> Cut:
    """Cut at `until`, or before rows far beyond the others: one that stands alone, or any in the future."""
    if config.until and np.datetime64(config.until) <= times[-1]:
        return Cut(np.datetime64(config.until, "ns"), asked=True)
    if history.series:
        times = np.append(history.time, times[times > history.time])
    steps, tomorrow = np.diff(times), np.datetime64(date.today()) + _DAY
    far = steps > _USUAL_STEPS * history.spacing.days_a_row * _DAY
    alone = (times[1:] == times[-1]) & (steps > _FAR_IN_THE_PAST)
    future = (times[1:] > tomorrow) & (steps > _FAR_IN_THE_FUTURE)
    if not len(odd := np.flatnonzero(far & (alone | future))):
        return Cut(times[-1])
    before, day = times[odd[0]], day_of(times[odd[0] + 1])
    reason = (
        f"{day} comes {steps[odd[0]] // _DAY:,} days after the row before it, so its date may be mistyped, "
        f"and it is left out. Correct the date, or pass --until {day_of(times[-1])} to take it as it is."
    )
    return Cut(before, reason)


def stray_first_row(table: xr.DataArray, stored: np.ndarray, spacing: Spacing) -> str | None:
    """Tell of a lone old row before a tail: it may be a new one, with a mistyped year."""
    times = table["time"].values
    # A row with few values may only bring the last price of a halted series.
    if len(times) < 2 or times[1] <= stored[0] or 2 * table[0].count() <= table.sizes["series"]:
        return None
    first, *others = np.diff(times)
    if first <= max(_FAR_IN_THE_PAST, _USUAL_STEPS * min(others, default=spacing.days_a_row * _DAY)):
        return None
    if np.count_nonzero((stored > times[0]) & (stored < times[1])) < _USUAL_STEPS and times[0] >= stored[0]:
        return None
    return (
        f"{day_of(times[0])} lies {first // _DAY:,} days before the input's next row, so its date may be "
        "mistyped, and it is left out. Correct the date, or give all the rows between."
    )


def delivered(quotes: Quotes, history: MarketHistory) -> Cut:
    """Cut the days that follow `history` before their empty last rows, and one that looks incomplete."""
    times, values = quotes.observed["time"].values, quotes.observed.values
    if not len(times):
        return Cut(history.time)
    # A template's formulas show zero for the months to come.
    empty = np.isnan(values) | ((values == 0) & (times > np.datetime64(date.today()))[:, None])
    count = np.flatnonzero(~empty.all(axis=1)).max(initial=-1) + 1
    if count < len(times):
        _log.info("the rows from %s on have no values yet, and are left for later", day_of(times[count]))
    if not count:
        return Cut(history.time if history.series else times[0])
    if count < (1 if history.series else 2) or not (fault := _fault_of_last(quotes, count, history)):
        return Cut(times[count - 1])
    day = day_of(times[count - 1])
    again = " The next input must hold that row too, or its values are lost." * (quotes.prices is None)
    reason = (
        f"{day} looks half delivered and is left for the next run: {fault}. --until {day} takes it as it is."
    )
    return Cut(times[count - 1] - np.timedelta64(1, "ns"), reason + again)


def _fault_of_last(quotes: Quotes, rows: int, history: MarketHistory) -> str | None:
    """Say why the last of the first `rows` rows looks incomplete, if it does."""
    if rows > _TELLING_ROWS:
        history = MarketHistory.blank(0, history.spacing)
    days = Panel.of(Quotes(quotes.observed[:rows][-_TELLING_ROWS:]), history.series)
    none = history.predictors[:, :0]
    history = history._replace(returns=history.returns[:0], predictors=none, predictor_squares=none)
    for close in days.days(slice(-1)):
        history, _ = history.after(close, np.inf)
    due = history.open_on(days.times[-1]) & (history.recent.absent == 0) & (history.recent.flat == 0)
    values = days.observed[-1, : len(due)][due]
    missing, unchanged = np.isnan(values).sum(), (values == quotes.unchanged).sum()
    if missing > max(1, _UNDELIVERED_SHARE * len(values)):
        return f"{missing} of the {len(values)} series that are due have no value"
    if unchanged > max(2, _UNCHANGED_SHARE * len(values)):
        return f"{unchanged} of the {len(values)} series that are due are unchanged"
    return None


def why_none_is_taken(quotes: Quotes, history: MarketHistory, calendar: str | None) -> str | None:
    """Explain new days that add no row, if most series have new values on one of them."""
    later = quotes.observed.isel(time=quotes.observed["time"].values > history.time)
    fresh = later.notnull().values & (later.values != quotes.unchanged) & (later.values != 0)
    if not len(days := later["time"].values[2 * fresh.sum(axis=1) > history.active.sum()]):
        return None
    cause = f", when {calendar} was shut. Check the dates and the calendar" if calendar else ""
    return f"no row is added, though most series have new values on {listing([*map(day_of, days)])}{cause}."


def new_days(quotes: Quotes, history: MarketHistory, config: Config) -> Quotes:
    """Keep the days after the store's last. Each series' first return runs from where its stored ones end."""
    if not history.series:
        return quotes
    names = set(quotes.observed["series"].values.tolist())
    if not names & set(history.series):
        raise InputError(f"the input has none of the store's series, such as {history.series[0]}.")
    if quotes.prices is not None and (later := quotes.prices["time"].values > history.time).any():
        if not (withdrawn := _withdraws_last_row(quotes.prices["time"].values, history, config.calendar)):
            _check_overlap(quotes.prices, history, config)
        last_prices, borrowed = _last_prices(quotes.prices, later, history)
        if borrowed and not withdrawn:
            _log.info("continuing from the stored prices of %s", listing(borrowed))
        start = quotes.prices[:1].copy(data=last_prices[None])
        quotes = quotes.with_table(
            xr.concat([start.assign_coords(time=[history.time]), quotes.prices[later]], "time")
        )
    quotes = quotes.after(history.time)
    trading = compress(history.series, history.listed)
    if len(quotes.observed) and (gone := [name for name in trading if name not in names]):
        warn(
            f"the input has no column for {listing(gone)}: "
            f"missing for now, and delisted after {history.patience.dormant} rows."
        )
    return quotes


def _withdraws_last_row(times: np.ndarray, history: MarketHistory, calendar: str | None) -> bool:
    """Tell whether the input steps over the store's last day, as when a vendor takes back a holiday's row."""
    last, spacing = history.time, history.spacing
    if last in times or (calendar and spacing.daily and len(sessions_between(calendar, last - _DAY, last))):
        return False
    return bool(((times < last) & (times >= last - (spacing.days_a_row + _LONG_WEEKEND) * _DAY)).any())


def _check_overlap(prices: xr.DataArray, history: MarketHistory, config: Config) -> None:
    last = day_of(history.time)
    if history.time in prices["time"].values:
        return
    if not config.allow_gap:
        raise InputError(
            f"the prices have no row for {last}, the store's last day, so a split since then would "
            "look like a crash. Include that row, or pass --allow-gap to continue from the stored prices."
        )
    if np.isnan(history.prices).all():
        raise InputError(f"the store has no prices of {last} to continue from. Include that day's row.")


def _last_prices(prices: xr.DataArray, later: np.ndarray, history: MarketHistory) -> tuple[Floats, list[str]]:
    """Find the price that each series' next return runs from, and name those that come from the store.

    The input's own is preferred to the stored one, since past prices may have been rescaled.
    """
    past, ends = pd.DataFrame(prices[~later].to_pandas()), history.last_returns
    stored = dict(zip(history.series, history.trading.price, strict=True))
    start = past.ffill().values[-1].copy() if len(past) else np.full(past.shape[1], np.nan)
    rows = past.index.get_indexer([ends.get(name, history.time) for name in past.columns])
    given = np.append(past.values, np.full((1, len(start)), np.nan), axis=0)[rows, np.arange(len(start))]
    start = np.where(np.isnan(given), start, given)
    borrowed, lost = [], []
    for j in np.flatnonzero(np.isnan(given) & prices[later].notnull().any("time").values).tolist():
        if (name := past.columns[j]) in ends and np.isnan(stored[name]):
            lost.append(f"{name} ({day_of(ends[name])})")
        elif name in ends:
            start[j] = stored[name]
            borrowed.append(name)
    if lost:
        warn(
            f"neither the input nor the store has the last price of {listing(lost)}, "
            "so the move since then may be lost. Include those days' rows."
        )
    return start, borrowed


def check_gaps(new: np.ndarray, earlier: np.ndarray, config: Config, spacing: Spacing) -> None:
    """Refuse or warn of rows that are lacking among the times `new`, which follow the times `earlier`."""
    if not len(new):
        return
    if not spacing.daily and len(late := new[spacing.rows_skipped(earlier[-1], new, None) > 0]):
        warn(f"the input skips a {spacing.row_name} or more before {listing([*map(day_of, late)])}.")
        return
    calendar = config.calendar if spacing.daily else None
    if len(late := np.intersect1d(after_long_gaps(np.concatenate([earlier[-20:], new]), calendar), new)):
        advice = " If trading days are missing, --calendar finds them." * (spacing.daily and not calendar)
        warn(f"an unusually long gap comes before {listing([day_of(day) for day in late])}.{advice}")
    if calendar and len(skipped := np.setdiff1d(sessions_between(calendar, earlier[-1], new[-1]), new)):
        problem = f"the input skips {listing([day_of(day) for day in skipped])}, when {calendar} traded"
        if not config.allow_gap:
            raise InputError(f"{problem}. Add the missing rows, or pass --allow-gap to go on without them.")
        warn(f"{problem}.")
