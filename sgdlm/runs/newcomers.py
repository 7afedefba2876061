"""Series that are new to a store, but bring a past with them."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.errors import warn
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel, aligned, day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.values.base import Values
from sgdlm.values.past_days import screen_days
from sgdlm.wording import listing

_COMPARED_ROWS, _FEWEST_COMPARED = 60, 3


def past_of_newcomers(
    values: Values, history: MarketHistory, quotes: Quotes, later: Quotes, predictors: Path | None
) -> Panel:
    """Pick from `quotes` the earlier days of the series that first trade in the new days `later`."""
    names, past = sorted(_trading(later) - set(history.series)), quotes.until(history.time)
    theirs_alone = replace(past, observed=past.observed.sel(series=names), prices=None)
    return Panel.of(theirs_alone, (), predictors if values.takes_predictors and names else None)


def with_newcomers(
    values: Values,
    history: MarketHistory,
    own: Panel,
    quotes: Quotes,
    later: Quotes,
    stored: xr.Dataset,
    jump_limit: float,
) -> tuple[Values, MarketHistory]:
    """Add the newcomers that have a past, which is `own`."""
    trading, past = _trading(later), quotes.until(history.time)
    names, gone = sorted(trading - set(history.series)), sorted(set(history.series) - trading)
    twins = _twins(quotes, names, gone, stored, history) if names and gone else {}
    for old, new in twins.items():
        day = day_of(later.observed["time"].values[0])
        warn(
            f"{new} has the past of {old}, which has stopped. {new} is taken as a new series, and {old} as "
            f"delisted. If it was renamed, `sgdlm rewind` to {day_of(history.time)}, and declare in the "
            f"--events file: {day},{old},rename,{new}"
        )
    absent = np.where(np.isin(history.series, list(twins)), history.patience.dormant, history.recent.absent)
    history = history._replace(recent=history.recent._replace(absent=absent)) if twins else history
    if not own.series:
        return values, history
    logging.getLogger("sgdlm").info("new series, with their past from the input: %s", listing(own.series))
    their_values, theirs, _, returns = screen_days(values.blank(), own, jump_limit, history.spacing)
    table = xr.DataArray(returns, {"time": own.times, "series": np.array(own.series, dtype=object)})
    none = np.zeros((len(own.series), history.predictors.shape[1]))
    rows = aligned(table, _times_of(history, past, stored), own.series).astype(np.float32)
    return values.joined(their_values), history.joined(
        theirs._replace(returns=rows, predictors=none, predictor_squares=none)
    )


def _trading(days: Quotes) -> set[str]:
    return set(days.observed["series"].values[days.observed.notnull().any("time").values].tolist())


def _times_of(history: MarketHistory, past: Quotes, stored: xr.Dataset) -> np.ndarray:
    """Date the history's rows. Those of the training data are not stored, so the input must show them."""
    times, observed = stored["time"].values, past.observed
    known = observed.isel(series=observed["series"].isin(history.series)).dropna("time", how="all")
    training = known["time"].values[np.searchsorted(times, known["time"].values, side="right") == 0]
    return np.concatenate([training, times])[-len(history.returns) :]


def _twins(
    quotes: Quotes, new: list[str], gone: list[str], stored: xr.Dataset, history: MarketHistory
) -> dict[str, str]:
    """Find the new names of those that are gone, by the last returns or else by the last price."""
    recent = stored["observed"].isel(time=slice(-_COMPARED_ROWS, None)).sel(series=gone)
    theirs, twins = aligned(quotes.observed, recent["time"].values, new), {}
    prices = np.nan if quotes.prices is None else aligned(quotes.prices, np.array([history.time]), new)[0]
    for old, returns in zip(gone, recent.values.T, strict=True):
        shared = (np.nan_to_num(returns)[:, None] != 0) & ~np.isnan(theirs)
        distance = np.where(shared, np.abs(theirs - returns[:, None]), 0).sum(axis=0)
        alike = distance < quotes.likeness * (np.abs(np.nan_to_num(returns)) @ shared)
        same_price = prices == history.prices[history.series.index(old)]
        if (found := np.where(shared.sum(axis=0) >= _FEWEST_COMPARED, alike, same_price)).any():
            twins[old] = new[found.argmax()]
    return twins
