"""A made-up stock market, for the demo and for tests.

Each return is the sum of a market, a sector and an own shock. All three are Student-t, with a
volatility that wanders slowly. In the crisis the market's volatility rises most, so correlations rise too.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sgdlm.errors import InputError

_FIRST_DAY = "2020-01-01"
_SECTOR_SIZE = 40
_DEGREES_OF_FREEDOM = 6
_VOLATILITY_PERSISTENCE = 0.97
_LOG_VOLATILITY_SD = 0.25


def simulate_market(series: int = 400, days: int = 500, seed: int = 0) -> xr.DataArray:
    """Simulate prices (time, series) on business days. SIM03_017 is the third sector's 17th stock."""
    if series < 1 or days < 2:
        raise InputError(f"cannot simulate {series} series for {days} days. Ask for at least 1 and 2.")
    rng = np.random.default_rng(seed)
    members = np.array_split(np.arange(series), max(1, round(series / _SECTOR_SIZE)))
    sector_of = np.repeat(np.arange(len(members)), [len(sector) for sector in members])
    names = [f"SIM{s + 1:02}_{n + 1:03}" for s, sector in enumerate(members) for n in range(len(sector))]

    stress = _crisis(days)[:, None]
    market = 0.0004 - 0.008 * stress + 0.008 * (1 + 3 * stress) * _shocks(rng, days, 1)
    sectors = 0.007 * (1 + stress) * _shocks(rng, days, len(members))
    own = 0.010 * (1 + stress) * _shocks(rng, days, series)
    exposures = rng.uniform(0.6, 1.4, size=(3, series))
    returns = exposures[0] * market + exposures[1] * sectors[:, sector_of] + exposures[2] * own
    return xr.DataArray(
        rng.uniform(20, 200, series) * np.exp(returns.cumsum(axis=0)),
        dims=("time", "series"),
        coords={
            "time": pd.bdate_range(_FIRST_DAY, periods=days, unit="ns"),
            "series": np.array(names, object),
        },
        name="price",
    )


def _crisis(days: int) -> NDArray[np.float64]:
    """Return the stress (time) from 0 to 1. It strikes three quarters of the way through, then fades."""
    since = np.arange(days) / days - 0.75
    return np.where(since >= 0, np.exp(-np.abs(since) / 0.07), 0.0)


def _shocks(rng: np.random.Generator, days: int, count: int) -> NDArray[np.float64]:
    """Draw independent columns (time, count) of heavy-tailed noise, with clustered volatility near one."""
    log_volatility = rng.normal(0, _LOG_VOLATILITY_SD, (days, count))
    for day in range(1, days):
        news = np.sqrt(1 - _VOLATILITY_PERSISTENCE**2) * log_volatility[day]
        log_volatility[day] = _VOLATILITY_PERSISTENCE * log_volatility[day - 1] + news
    noise = rng.standard_t(_DEGREES_OF_FREEDOM, (days, count)) * np.sqrt(1 - 2 / _DEGREES_OF_FREEDOM)
    return np.exp(log_volatility) * noise
