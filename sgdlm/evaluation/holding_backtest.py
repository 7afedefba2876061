"""Whether losses over 5, 10 and 20 days exceeded the stored value at risk as often as promised.

Periods from neighbouring closes overlap, so exceedances come in runs and the one-day tests would reject true
forecasts. Periods of h days that start h days apart do not overlap, and their count is binomial. Each of the
h such sets gets an exact test, and Bonferroni's bound joins them.
"""

import numpy as np
import xarray as xr
from scipy.special import bdtr, bdtrc

from sgdlm.evaluation.backtest import described
from sgdlm.forecasts.probabilities import TAIL_PROBABILITIES
from sgdlm.model.arrays import Floats

_MEANINGS = {
    "origins": "number of closes with a value at risk and a return over the holding period",
    "exceedances": "number of holding periods whose loss exceeded the value at risk",
    "exceedance_share": "share of holding periods whose loss exceeded the value at risk",
    "p": "p-value of the number of exceedances, conservative under overlap",
}


def holding_backtest(store: xr.Dataset, days: np.ndarray) -> xr.Dataset:
    """Over the periods that end on `days`, for the named portfolios and the market, if the store has them."""
    scores: dict[str, xr.DataArray] = {}
    for prefix in ("holding", "market_holding"):
        if f"{prefix}_value_at_risk" not in store:
            continue
        limit = store[f"{prefix}_value_at_risk"].sel(probability=list(TAIL_PROBABILITIES)).load()
        results = xr.apply_ufunc(
            _backtest,
            limit,
            store[f"{prefix}_return"].load().where(store["time"].isin(days)),
            limit["holding_period"],
            limit["probability"],
            input_core_dims=[["time"], ["time"], [], []],
            output_core_dims=[[]] * len(_MEANINGS),
            vectorize=True,
        )
        scores |= described(results, _MEANINGS, f"{prefix}_")
    return xr.Dataset(scores)


def _backtest(
    limit: Floats, returns: Floats, period: int, probability: float
) -> tuple[int, int, float, float]:
    margin = limit[:-period] + returns[period:]
    return overlapping_test(np.where(np.isnan(margin), np.nan, margin < 0), period, probability)


def overlapping_test(hits: Floats, period: int, probability: float) -> tuple[int, int, float, float]:
    """Origins, exceedances, their share and a two-sided p-value, from a 1, 0 or NaN for each close."""
    apart = [hits[first::period] for first in range(period)]
    origins, counts = np.array([(np.sum(~np.isnan(part)), np.sum(part == 1)) for part in apart]).T
    if not origins.any():
        return 0, 0, np.nan, np.nan
    origins, counts = origins[origins > 0], counts[origins > 0]
    tails = np.minimum(bdtr(counts, origins, probability), bdtrc(counts - 1, origins, probability))
    return origins.sum(), counts.sum(), counts.sum() / origins.sum(), min(2 * len(tails) * tails.min(), 1.0)
