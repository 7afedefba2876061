"""Deciding which of the input's days may enter the store, and warning of what looks wrong with it."""

import logging
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError, warn
from sgdlm.inputs.calendar import after_long_gaps, sessions_between, sessions_skipped
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel, day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Spacing
from sgdlm.model.arrays import Floats, Integers
from sgdlm.wording import listing

_UNDELIVERED_SHARE, _UNCHANGED_SHARE = 0.25, 0.4
_TELLING_ROWS = 100  # that show on which days of the week each series trades


def delivered(quotes: Quotes, config: Config, history: MarketHistory) -> Quotes:
    """Cut the days that follow `history` off at `until`, or before a last row that looks incomplete."""
    times = quotes.observed["time"].values
    if config.until and len(times) and np.datetime64(config.until) <= times[-1]:
        return quotes.until(np.datetime64(config.until))
    if len(times) < (1 if history.series else 2):
        return quotes
    if len(times) > _TELLING_ROWS:
        history = MarketHistory.blank(0, history.spacing)
    days = Panel.of(Quotes(quotes.observed[-_TELLING_ROWS:]), history.series)
    none = history.predictors[:, :0]
    history = history._replace(returns=history.returns[:0], predictors=none, predictor_squares=none)
    for close in days.days(slice(-1)):
        history, _ = history.after(close, np.inf)
    due = history.open_on(times[-1]) & (history.recent.absent == 0) & (history.recent.flat == 0)
    values = days.observed[-1, : len(due)][due]
    missing, unchanged = np.isnan(values).sum(), (values == quotes.unchanged).sum()
    if np.isnan(days.observed[-1]).all() or missing > max(1, _UNDELIVERED_SHARE * len(values)):
        fault = f"{missing} of the {len(values)} series that are due have no value"
    elif unchanged > max(2, _UNCHANGED_SHARE * len(values)):
        fault = f"{unchanged} of the {len(values)} series that are due are unchanged"
    else:
        return quotes
    day = day_of(times[-1])
    again = " The next input must hold that row too, or its values are lost." * (quotes.prices is None)
    warn(
        f"{day} looks half delivered and is left for the next run: {fault}. --until {day} takes it as it is."
        f"{again}"
    )
    return quotes.until(times[-1] - np.timedelta64(1, "ns"))


def new_days(quotes: Quotes, history: MarketHistory, config: Config) -> Quotes:
    """Keep the days after the store's last. Each series' first return runs from where its stored ones end."""
    if not history.series:
        return quotes
    names = set(quotes.observed["series"].values.tolist())
    if not names & set(history.series):
        raise InputError(f"the input has none of the store's series, such as {history.series[0]}.")
    if quotes.prices is not None and (later := quotes.prices["time"].values > history.time).any():
        _check_overlap(quotes.prices, history, config)
        start = quotes.prices[:1].copy(data=_last_prices(quotes.prices, later, history)[None])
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


def _last_prices(prices: xr.DataArray, later: np.ndarray, history: MarketHistory) -> Floats:
    """Find the price that each series' next return runs from.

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
    if borrowed:
        logging.getLogger("sgdlm").info("continuing from the stored prices of %s", listing(borrowed))
    if lost:
        warn(
            f"neither the input nor the store has the last price of {listing(lost)}, "
            "so the move since then may be lost. Include those days' rows."
        )
    return start


def skipped_days(quotes: Quotes, earlier: np.ndarray, config: Config, spacing: Spacing) -> Integers:
    """Check the days that follow the times `earlier`, and count the trading days lacking before each."""
    new = quotes.observed["time"].values
    calendar = config.calendar if spacing.daily else None
    if not len(new):
        return np.zeros(0, np.int64)
    if len(late := np.intersect1d(after_long_gaps(np.concatenate([earlier[-20:], new]), calendar), new)):
        advice = " If trading days are missing, --calendar finds them." * (spacing.daily and not calendar)
        warn(f"an unusually long gap comes before {listing([day_of(day) for day in late])}.{advice}")
    if not calendar:
        return np.zeros(len(new), np.int64)
    if len(skipped := np.setdiff1d(sessions_between(calendar, earlier[-1], new[-1]), new)):
        problem = f"the input skips {listing([day_of(day) for day in skipped])}, when {calendar} traded"
        if not config.allow_gap:
            raise InputError(f"{problem}. Add the missing rows, or pass --allow-gap to go on without them.")
        warn(f"{problem}.")
    return sessions_skipped(calendar, earlier[-1], new)
