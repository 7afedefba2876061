"""How good a store's forecasts turned out to be.

A row holds the forecasts issued at its close and the scores of the row before. So an outcome in row t
meets the h-step quantiles of row t − h, the weights of row t − 1, and the log score of row t itself.
"""

from datetime import date
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sgdlm.errors import InputError
from sgdlm.io.schema import LEVELS, PROBABILITIES
from sgdlm.io.store import open_store

_DAYS_PER_YEAR = 252
_SLAB_DAYS = 64
_NEEDED = ("observed", "forecast_quantile", "market_pit", "log_score", "min_variance_weight")
_LEVELS = np.array(LEVELS)
_LOWER, _UPPER = (1 - _LEVELS) / 2, (1 + _LEVELS) / 2

_MEANINGS = {
    "coverage": "share of outcomes inside the centred forecast interval",
    "coverage_error": "mean absolute gap between coverage and level",
    "market_coverage": "share of days with the equal-weighted average inside its centred interval",
    "log_score": "mean joint one-step log predictive density",
    "min_variance_volatility": "annualised standard deviation of the minimum-variance portfolio's return",
    "days": "number of days scored",
}


def evaluate(
    forecasts: xr.Dataset | str | PathLike[str],
    *,
    start: date | str | None = None,
    until: date | str | None = None,
) -> xr.Dataset:
    """Score the outcomes dated `start` to `until`, both included, for which a forecast was issued.

    Shares and the volatility are fractions, not percentages. A score with too few outcomes is NaN:
    coverage at a horizon that no outcome has reached yet, and the volatility of a single day.
    """
    store = forecasts if isinstance(forecasts, xr.Dataset) else open_store(Path(forecasts))
    if missing := [name for name in _NEEDED if name not in store]:
        raise InputError(f"the forecasts have no {missing[0]!r}. Pass a store, or the result of sgdlm.run.")
    inside, outcomes, scored, portfolio_return = _tally(store, _window(store, start, until))
    if not scored.any():
        raise InputError(
            f"no day from {start or 'the start'} to {until or 'the end'} has a forecast and its outcome. "
            "Widen the dates, or add later days to the store."
        )
    coverage = _share(inside, outcomes[:, None])
    scores = xr.Dataset(
        {
            "coverage": (("horizon", "level"), coverage),
            "coverage_error": ("horizon", np.abs(coverage - _LEVELS).mean(axis=1)),
            "market_coverage": ("level", _pit_coverage(store["market_pit"].values[scored])),
            "log_score": pd.Series(store["log_score"].values[scored]).mean(),
            "min_variance_volatility": pd.Series(portfolio_return[scored]).std() * np.sqrt(_DAYS_PER_YEAR),
            "days": scored.sum(),
        },
        coords={"horizon": store["horizon"].values, "level": _LEVELS},
    )
    for name, meaning in _MEANINGS.items():
        scores[name].attrs.update(long_name=meaning, units="1")
    first, last = np.datetime_as_string(store["time"].values[scored][[0, -1]], unit="D")
    return scores.assign_attrs(first_day=str(first), last_day=str(last))


def _window(store: xr.Dataset, start: date | str | None, until: date | str | None) -> range:
    """The rows dated `start` to `until`."""
    days = store["time"].values.astype("datetime64[D]")
    first = 0 if start is None else np.searchsorted(days, _as_day(start))
    stop = len(days) if until is None else np.searchsorted(days, _as_day(until), side="right")
    return range(first, stop)


def _as_day(day: date | str) -> np.datetime64:
    try:
        return np.datetime64(date.fromisoformat(day) if isinstance(day, str) else day, "D")
    except ValueError:
        raise InputError(f"{day!r} is not a date. Write dates as YYYY-MM-DD.") from None


def _tally(store: xr.Dataset, window: range) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Go through the forecasts once, a slab of days at a time.

    Returns the count of outcomes inside each interval (horizon, level), the count of outcomes (horizon),
    which days are scored (time), and the minimum-variance portfolio's return (time).
    """
    horizons = store["horizon"].values.tolist()
    inside = np.zeros((len(horizons), len(LEVELS)), dtype=np.int64)
    outcomes = np.zeros(len(horizons), dtype=np.int64)
    scored = np.zeros(store.sizes["time"], dtype=bool)
    portfolio_return = np.full(store.sizes["time"], np.nan)
    for first in range(max(window.start - max(horizons), 0), window.stop - 1, _SLAB_DAYS):
        issued = range(first, min(first + _SLAB_DAYS, window.stop - 1))
        lower, upper = _interval_ends(store, issued)
        for index, horizon in enumerate(horizons):
            observed = _outcomes(store, issued, horizon, window)
            judged = np.isfinite(observed) & np.isfinite(lower[:, index, :, 0])
            hits = (lower[:, index] <= observed[..., None]) & (observed[..., None] <= upper[:, index])
            inside[index] += hits.sum(axis=(0, 1))
            outcomes[index] += judged.sum()
            if horizon == 1:
                next_days = slice(first + 1, issued.stop + 1)
                scored[next_days] = judged.any(axis=1)
                # A series that did not trade adds nothing; a day without weights has no return.
                gains = pd.DataFrame(_read(store, "min_variance_weight", issued) * observed)
                portfolio_return[next_days] = gains.sum(axis=1, min_count=1)
    return inside, outcomes, scored, portfolio_return


def _read(store: xr.Dataset, name: str, rows: range) -> NDArray:
    return store[name].isel(time=slice(rows.start, rows.stop)).values


def _interval_ends(store: xr.Dataset, issued: range) -> tuple[NDArray, NDArray]:
    """Lower and upper ends, each (time, horizon, series, level)."""
    quantiles = _read(store, "forecast_quantile", issued)
    lower, upper = (
        np.abs(np.subtract.outer(ends, PROBABILITIES)).argmin(axis=1) for ends in (_LOWER, _UPPER)
    )
    return quantiles[..., lower], quantiles[..., upper]


def _outcomes(store: xr.Dataset, issued: range, horizon: int, window: range) -> NDArray:
    """The returns (time, series) that came `horizon` days after each issue; NaN outside the window."""
    observed = np.full((len(issued), store.sizes["series"]), np.nan)
    offset = issued.start + horizon
    rows = range(max(offset, window.start), min(issued.stop + horizon, window.stop))
    if rows:
        observed[rows.start - offset : rows.stop - offset] = _read(store, "observed", rows)
    return observed


def _pit_coverage(pit: NDArray) -> NDArray:
    inside = (pit[:, None] >= _LOWER) & (pit[:, None] <= _UPPER)
    return _share(inside.sum(axis=0), np.isfinite(pit).sum())


def _share(count: NDArray, total: NDArray | np.integer) -> NDArray:
    return count / np.where(total > 0, total, np.nan)
