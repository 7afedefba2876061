"""Scores of levels. Series differ in size, so each one's errors are scaled by its seasonal naive ones.

That scale is their mean size up to the series' first forecast, so no outcome enters it.
"""

import json

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from sgdlm.forecasts.probabilities import LEVELS, LOWER_ENDS, PROBABILITIES, UPPER_ENDS
from sgdlm.inputs.spacing import BY_MONTHS, period_of
from sgdlm.values.kinds import TOTAL

# Each score is its count's sum over that of "scaled", the cells where both forecasts could be scaled.
_COUNT_OF = {
    "scaled_pinball_loss": "scaled_loss",
    "mase": "scaled_error",
    "naive_scaled_pinball_loss": "naive_loss",
    "naive_mase": "naive_scaled_error",
    "naive_coverage": "naive_inside",
}
COUNTS = ("scaled", *_COUNT_OF.values())
MEANINGS = {
    "scaled_pinball_loss": "mean pinball loss of nine quantiles, over the naive forecast's past error",
    "mase": "mean absolute error of the median, over the naive forecast's past error",
    "naive_scaled_pinball_loss": "scaled pinball loss of the seasonal naive forecast",
    "naive_mase": "mean absolute scaled error of the seasonal naive forecast",
    "naive_coverage": "share of outcomes inside the seasonal naive forecast's 95% interval",
    "sum_coverage": "share of a sum's outcomes inside its centred forecast interval",
}
_SCORED = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
_COLUMNS = [PROBABILITIES.index(probability) for probability in _SCORED]
_NEARNESS = 0.4  # of a step
_MEDIAN = len(_SCORED) // 2
_SD_OVER_MEAN_ERROR = np.sqrt(np.pi / 2)


def scales_of(store: xr.Dataset) -> NDArray:
    """Return each series' first naive error; NaN if it has none, or has never changed."""
    errors = pd.DataFrame(store["naive_error"].values).bfill().values[0]
    return np.where(errors > 0, errors, np.nan)


def outcome_rows(store: xr.Dataset) -> NDArray:
    """Find the row (time, horizon) that each forecast was for, or −1. With seasons, no other will do."""
    times, targets = store["time"].values, store["target_time"].values
    if (spacing := store.attrs.get("spacing")) in BY_MONTHS:
        periods = pd.Index(period_of(times, spacing))
        return periods.get_indexer(period_of(targets, spacing).ravel()).reshape(targets.shape)
    # Weekly rows need not fall on the very day that was expected.
    tolerance = _NEARNESS * np.median(targets[:, 0] - times) / store["horizon"].values[0]
    rows = pd.DatetimeIndex(times).get_indexer(targets.ravel(), method="nearest", tolerance=tolerance)
    return rows.reshape(targets.shape)


def judged_by_scale(
    forecasts: xr.Dataset, observed: NDArray, scale: NDArray, cycles: int
) -> dict[str, NDArray]:
    """Compute COUNTS for each cell (time, series) of one horizon, which reaches into that many `cycles`."""
    quantiles, centre, spread = (
        forecasts[name].values for name in ("forecast_quantile", "naive_forecast", "naive_error")
    )
    naive = centre[..., None] + (_SD_OVER_MEAN_ERROR * np.sqrt(cycles) * spread)[..., None] * ndtri(_SCORED)
    ours, theirs = (
        (observed[..., None] - each) / scale[:, None] for each in (quantiles[..., _COLUMNS], naive)
    )
    both = np.isfinite(ours + theirs).all(axis=-1)
    counts = {
        "scaled": both,
        "scaled_loss": _loss(ours),
        "scaled_error": abs(ours[..., _MEDIAN]),
        "naive_loss": _loss(theirs),
        "naive_scaled_error": abs(theirs[..., _MEDIAN]),
        "naive_inside": (theirs[..., 0] >= 0) & (theirs[..., -1] <= 0),
    }
    return {name: np.where(both, cells, 0) for name, cells in counts.items()}


def cycle_of(store: xr.Dataset) -> int:
    seasons = json.loads(store.attrs.get("settings", "{}")).get("seasons")
    return round(seasons[0]) if seasons else 1


def sums_inside(store: xr.Dataset, observed: NDArray) -> xr.DataArray:
    """Mark the sums' outcomes (time, portfolio, horizon, level): 1 inside the interval, 0 outside, or NaN.

    The total is of the series that were forecast, and has an outcome only if each of them has,
    or was closed. Nor has a sum any outcome in a selection that lacks some of its series.
    """
    named = json.loads(store.attrs.get("settings", "{}")).get("portfolios", {})
    series, counts = store["series"].values, store["total_count"].values
    names, quantiles = store["portfolio"].values, store["sum_quantile"].values
    sd, rows = store["forecast_sd"].values, outcome_rows(store)
    inside = np.full((len(observed), len(names), store.sizes["horizon"], len(LEVELS)), np.nan)
    for index, due in enumerate(rows.T):
        origins = due >= 0
        spread, values = sd[origins, index], observed[due[origins]]
        values = np.where((spread == 0) & np.isnan(values), 0, values)
        for book, name in enumerate(names):
            if name == TOTAL:
                weights, terms = np.isfinite(spread), counts[origins]
            else:
                weights = np.array([named.get(name, {}).get(each, 0) for each in series])
                terms = np.count_nonzero(list(named[name].values())) if name in named else -1
            outcome = np.where(weights != 0, weights * values, 0).sum(axis=1)
            outcome = np.where(np.count_nonzero(weights, axis=-1) == terms, outcome, np.nan)[:, None]
            low, high = (quantiles[origins, index, book][:, end] for end in (LOWER_ENDS, UPPER_ENDS))
            hit = (low <= outcome) & (outcome <= high)
            inside[due[origins], book, index] = np.where(np.isnan(outcome + low), np.nan, hit)
    return xr.DataArray(inside, dims=("time", "portfolio", "horizon", "level"), coords={"portfolio": names})


def scaled_scores(sums: xr.Dataset) -> dict[str, xr.DataArray]:
    return {name: sums[count] / sums["scaled"] for name, count in _COUNT_OF.items()}


def _loss(excess: NDArray) -> NDArray:
    return (excess * (_SCORED - (excess < 0))).mean(axis=-1)
