"""Series that are new to a store, but bring a past with them."""

import logging
from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.inputs.history import MarketHistory, screen_days
from sgdlm.inputs.panel import Panel, aligned, day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.renamed_columns import LIKENESS
from sgdlm.runs.messages import warn
from sgdlm.wording import listing

_COMPARED_ROWS, _FEWEST_COMPARED = 60, 3
_LIKENESS_OF_LEVELS = 1e-4


def with_newcomers(
    history: MarketHistory,
    quotes: Quotes,
    later: Quotes,
    stored: xr.Dataset,
    jump_limit: float,
    predictors: Path | None,
) -> MarketHistory:
    """`quotes` is the whole input, and `later` its new days."""
    trading = later.returns["series"].values[later.returns.notnull().any("time").values]
    names = sorted(set(trading.tolist()) - set(history.series))
    past = quotes.until(history.time)
    theirs_alone = past._replace(returns=past.returns.sel(series=names), prices=None)
    own = Panel.of(theirs_alone, (), predictors if history.levels and names else None)
    gone = sorted(set(history.series) - set(trading.tolist()))
    twins = _twins(quotes, names, gone, stored, history) if names and gone else {}
    for old, new in twins.items():
        day = day_of(later.returns["time"].values[0])
        warn(
            f"{new} has the past of {old}, which has stopped. {new} is taken as a new series, and {old} as "
            f"delisted. If it was renamed, `sgdlm rewind` to {day_of(history.time)}, and declare in the "
            f"--events file: {day},{old},rename,{new}"
        )
    absent = np.where(np.isin(history.series, list(twins)), history.patience.dormant, history.recent.absent)
    history = history._replace(recent=history.recent._replace(absent=absent)) if twins else history
    if not own.series:
        return history
    logging.getLogger("sgdlm").info("new series, with their past from the input: %s", listing(own.series))
    blank = MarketHistory.blank(0, history.spacing, levels=history.levels and history.levels.newcomers(0))
    theirs, returns = screen_days(blank, own, jump_limit)
    table = xr.DataArray(returns, {"time": own.times, "series": np.array(own.series, dtype=object)})
    none = np.zeros((len(own.series), history.predictors.shape[1]))
    rows = aligned(table, _times_of(history, past, stored), own.series).astype(np.float32)
    return history.joined(theirs._replace(returns=rows, predictors=none, predictor_squares=none))


def _times_of(history: MarketHistory, past: Quotes, stored: xr.Dataset) -> np.ndarray:
    """Of the history's last rows. Those of the training data are not stored, so the input must show them."""
    times, known = (
        stored["time"].values,
        past.returns.isel(series=past.returns["series"].isin(history.series)),
    )
    training = known["time"].values[(known["time"].values < times[0]) & known.notnull().any("series").values]
    return np.concatenate([training, times])[-len(history.returns) :]


def _twins(
    quotes: Quotes, new: list[str], gone: list[str], stored: xr.Dataset, history: MarketHistory
) -> dict[str, str]:
    """The new names of those that are gone, by the last returns or else by the last price."""
    recent = stored["observed"].isel(time=slice(-_COMPARED_ROWS, None)).sel(series=gone)
    theirs, twins = aligned(quotes.returns, recent["time"].values, new), {}
    prices = np.nan if quotes.prices is None else aligned(quotes.prices, np.array([history.time]), new)[0]
    for old, returns in zip(gone, recent.values.T, strict=True):
        shared = (np.nan_to_num(returns)[:, None] != 0) & ~np.isnan(theirs)
        distance = np.where(shared, np.abs(theirs - returns[:, None]), 0).sum(axis=0)
        alike = distance < (_LIKENESS_OF_LEVELS if quotes.levels else LIKENESS) * (
            np.abs(np.nan_to_num(returns)) @ shared
        )
        same_price = prices == history.prices[history.series.index(old)]
        if (found := np.where(shared.sum(axis=0) >= _FEWEST_COMPARED, alike, same_price)).any():
            twins[old] = new[found.argmax()]
    return twins
