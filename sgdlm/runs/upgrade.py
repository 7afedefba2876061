"""A state from before trading days were kept learns them from its store's last rows."""

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.spacing import Spacing
from sgdlm.inputs.status import Status
from sgdlm.inputs.trading_days import TradingDays

_ROWS = 128


def with_trading_days(history: MarketHistory, stored: xr.Dataset, from_prices: bool) -> MarketHistory:
    if history.trading:
        return history
    rows = stored.sel(time=slice(history.time)).isel(
        time=slice(-_ROWS, None), series=slice(len(history.series))
    )
    try:
        times, observed = rows["time"].values, rows["observed"].values
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"a recent chunk of the store's observed is damaged ({error}). Restore it from a backup."
        ) from error
    # Such a store has no return on the day after a gap, though the series had a price.
    priced = ~np.isnan(observed)
    priced[:-1] |= priced[1:] & from_prices
    priced[-1] |= ~np.isnan(history.prices)
    trading, spacing = TradingDays.blank(len(history.series)), Spacing.of(times)
    for time, traded in zip(times, priced & (observed != 0), strict=True):
        trading = trading.with_moves(time, traded)
    last = np.where(priced.any(axis=0), times[::-1][priced[::-1].argmax(axis=0)], trading.last)
    missed = ((times[:, None] > last) & (trading.open_on(times) | (not spacing.daily))).sum(axis=0)
    move = np.nan_to_num([history.recent.returns[-1], history.recent.size])
    fresh = ~np.isnan(observed) & (rows["status"].values & Status.STALE == 0)
    stillness = (fresh & (observed == 0)).sum(axis=0) / np.maximum(fresh.sum(axis=0), 1)
    trading = trading._replace(missed=missed, last=last, price=history.prices, move=move, stillness=stillness)
    return history._replace(spacing=spacing, trading=trading)
