"""Test whether losses over 1, 5, 10 and 20 days exceeded the stored value at risk as often as promised."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import bdtr, bdtrc, chdtrc, xlogy

from sgdlm.forecasts.probabilities import TAIL_PROBABILITIES
from sgdlm.model.arrays import Floats, Integers

_MEANINGS = {
    "backtest_days": "number of days with a value at risk and a portfolio return",
    "exceedances": "number of days whose loss exceeded the value at risk",
    "kupiec_p": "p-value of Kupiec's test of the number of exceedances",
    "independence_p": "p-value of Christoffersen's test that exceedances are independent",
    "christoffersen_p": "p-value of Christoffersen's joint test of number and independence",
}
_HOLDING_MEANINGS = {
    "origins": "number of closes with a value at risk and a return over the holding period",
    "exceedances": "number of holding periods whose loss exceeded the value at risk",
    "exceedance_share": "share of holding periods whose loss exceeded the value at risk",
    "p": "p-value of the number of exceedances, conservative under overlap",
}


def backtest(store: xr.Dataset, days: np.ndarray) -> xr.Dataset:
    """Test the outcomes of `days` by (portfolio, probability). A store without portfolios gives none."""
    # A user may have added a variable of either name.
    if "value_at_risk" not in store or "portfolio_return" not in store:
        return xr.Dataset()
    limit = store["value_at_risk"].sel(probability=list(TAIL_PROBABILITIES)).load().shift(time=1)
    results = xr.apply_ufunc(
        _test_days,
        limit.sel(time=days),
        store["portfolio_return"].load().sel(time=days),
        limit["probability"],
        input_core_dims=[["time"], ["time"], []],
        output_core_dims=[[]] * len(_MEANINGS),
        vectorize=True,
    )
    return xr.Dataset(_described(results, _MEANINGS))


def _test_days(limit: Floats, returns: Floats, probability: float) -> tuple[int, int, float, float, float]:
    """Leave out the rows on which the portfolio did not trade, so that its Monday follows its Friday."""
    return exceedance_tests(_hits((limit + returns)[~np.isnan(returns)]), probability)


def _hits(margin: Floats) -> Floats:
    return np.where(np.isnan(margin), np.nan, margin < 0)


def _described(
    results: Sequence[xr.DataArray], meanings: Mapping[str, str], prefix: str = ""
) -> dict[str, xr.DataArray]:
    """Name and describe the results by `meanings`, in order, dropping the attributes of their inputs."""
    return {
        prefix + name: result.drop_attrs(deep=False).assign_attrs(long_name=meaning, units="1")
        for (name, meaning), result in zip(meanings.items(), results, strict=True)
    }


def exceedance_tests(hits: Floats, probability: float) -> tuple[int, int, float, float, float]:
    """Return days, exceedances and the three p-values, from a 1, 0 or NaN for each day."""
    counts = np.array([np.sum(hits == 0), np.sum(hits == 1)])
    if not counts.any():
        return 0, 0, np.nan, np.nan, np.nan
    pairs = np.array([[np.sum((hits[:-1] == a) & (hits[1:] == b)) for b in (0, 1)] for a in (0, 1)])
    number = max(2 * (_best_fit(counts) - counts @ np.log([1 - probability, probability])), 0)
    clustering = max(2 * (_best_fit(pairs[0]) + _best_fit(pairs[1]) - _best_fit(pairs.sum(axis=0))), 0)
    return counts.sum(), counts[1], chdtrc(1, number), chdtrc(1, clustering), chdtrc(2, number + clustering)


def _best_fit(counts: np.ndarray) -> float:
    """Return the log-likelihood of counts at their own frequencies."""
    return xlogy(counts, counts / max(counts.sum(), 1)).sum()


def holding_backtest(store: xr.Dataset, days: np.ndarray) -> xr.Dataset:
    """Test the holding periods that end on `days`, of any named portfolios and of the market."""
    scores: dict[str, xr.DataArray] = {}
    for prefix in ("holding", "market_holding"):
        if f"{prefix}_value_at_risk" not in store:
            continue
        limit = store[f"{prefix}_value_at_risk"].sel(probability=list(TAIL_PROBABILITIES)).load()
        rows = store.get(f"{prefix}_rows", xr.zeros_like(store["time"], int))
        results = xr.apply_ufunc(
            _test_period,
            limit,
            store[f"{prefix}_return"].load().where(store["time"].isin(days)),
            rows.load(),
            limit["holding_period"],
            limit["probability"],
            input_core_dims=[["time"], ["time"], ["time"], [], []],
            output_core_dims=[[]] * len(_HOLDING_MEANINGS),
            vectorize=True,
        )
        scores |= _described(results, _HOLDING_MEANINGS, f"{prefix}_")
    return xr.Dataset(scores)


def _test_period(
    limit: Floats, returns: Floats, rows: Integers, period: int, probability: float
) -> tuple[int, int, float, float]:
    """Judge each return by the figure of so many `rows` before. Earlier formats have zero: `period`."""
    origins = np.arange(len(rows)) - np.where(rows > 0, rows, period)
    hits = _hits(np.where(origins < 0, np.nan, limit[np.maximum(origins, 0)] + returns))
    # Without the rows on which the portfolio is closed, periods that end `period` apart do not overlap.
    return overlapping_test(hits[(rows > 0) | ~np.isnan(returns)], period, probability)


def overlapping_test(hits: Floats, period: int, probability: float) -> tuple[int, int, float, float]:
    """Return origins, exceedances, their share and a two-sided p-value, from a 1, 0 or NaN for each close.

    Periods from neighbouring closes overlap, so exceedances come in runs and the one-day tests would reject
    true forecasts. Periods of h days that start h days apart do not overlap, and their count is binomial.
    Each of the h such sets gets an exact test, and Bonferroni's bound joins them.
    """
    apart = [hits[first::period] for first in range(period)]
    origins, counts = np.array([(np.sum(~np.isnan(part)), np.sum(part == 1)) for part in apart]).T
    if not origins.any():
        return 0, 0, np.nan, np.nan
    origins, counts = origins[origins > 0], counts[origins > 0]
    tails = np.minimum(bdtr(counts, origins, probability), bdtrc(counts - 1, origins, probability))
    return origins.sum(), counts.sum(), counts.sum() / origins.sum(), min(2 * len(tails) * tails.min(), 1.0)
