"""How good a store's forecasts turned out to be."""

from typing import Literal

import numpy as np
import xarray as xr

from sgdlm.arguments import checked
from sgdlm.evaluation import level_scores
from sgdlm.evaluation.backtest import backtest, holding_backtest
from sgdlm.evaluation.comparison import compare
from sgdlm.evaluation.outcomes import outcome_days, tally
from sgdlm.evaluation.selections import scorable
from sgdlm.inputs.days import Day
from sgdlm.runs.origin import Forecasts

By = Literal["series", "year", "month"]

_PERIOD_UNITS = {"year": "Y", "month": "M"}
_MEANINGS = {
    "coverage": "share of outcomes inside the centred forecast interval",
    "coverage_error": "mean absolute gap between coverage and level",
    "pinball_loss": "mean pinball loss of the stored quantiles",
    "pit_histogram": "share of one-step probability integral transforms in the bin",
    "market_coverage": "share of days with the equal-weighted average inside its centred interval",
    "log_score": "mean joint one-step log predictive density",
    "min_variance_volatility": "annualised standard deviation of the minimum-variance portfolio's return",
    "days": "number of days scored",
}


@checked
def evaluate(
    forecasts: Forecasts,
    *,
    start: Day | None = None,
    until: Day | None = None,
    by: By | None = None,
    against: Forecasts | None = None,
) -> xr.Dataset:
    """Score the forecasts against their outcomes, leaving out stale and duplicate returns.

    Parameters
    ----------
    forecasts : path or xarray.Dataset
        A store, or any selection of its days, series or horizons. Without all series, the joint scores
        are NaN, and the stored portfolios are still tested whole.
    start, until : date or str, optional
        The first and last outcomes to score. The default is all that have a forecast.
    by : {"series", "year", "month"}, optional
        Give the single series' scores a dimension `series`, or all scores a dimension `period`.
    against : path or xarray.Dataset, optional
        Another store. It adds each score's `difference` and `standard_error` over the common days.

    Returns
    -------
    xarray.Dataset
        `coverage` (horizon, level), `pinball_loss`, `log_score` and the other scores of
        docs/guides/evaluation.md, and backtests of stored portfolios over the whole period. Levels have
        scaled scores instead of portfolios' figures. A score with too few outcomes is NaN.

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-06-01", "draws": 1000})
    >>> round(sgdlm.evaluate(forecasts).coverage.sel(horizon=1, level=0.9).item(), 1)
    0.9
    """
    store = scorable(forecasts)
    daily, by_series = tally(store, start, until)
    if by is None:
        scores = _pooled(daily)
    elif by == "series":
        scores = _pooled(daily).assign(_marginal(by_series))
    else:
        labels = np.datetime_as_string(daily["time"].values.astype(f"datetime64[{_PERIOD_UNITS[by]}]"))
        scores = daily.groupby(xr.DataArray(labels.astype(object), dims="time", name="period")).map(_pooled)
    for name, meaning in (_MEANINGS | level_scores.MEANINGS).items():
        if name in scores:
            scores[name].attrs = {"long_name": meaning, "units": "1"}
    days = outcome_days(store, start, until)
    scores = scores.assign(backtest(store, days)).assign(holding_backtest(store, days))
    if against is not None:
        both = compare({"this": store, "other": against}, reference="other", start=start, until=until)
        scores = scores.assign(both[["difference", "standard_error"]].sel(model="this", drop=True))
    first, last = np.datetime_as_string(daily["time"].values[[0, -1]], unit="D")
    return scores.assign_attrs(first_day=str(first), last_day=str(last))


def _marginal(sums: xr.Dataset) -> dict[str, xr.DataArray]:
    coverage = sums["inside"] / sums["outcomes"]
    return {
        "coverage": coverage,
        "coverage_error": abs(coverage - coverage["level"]).mean("level", skipna=False),
        "pinball_loss": sums["total_loss"] / sums["outcomes"],
        "pit_histogram": sums["pits"] / sums["pits"].sum("bin"),
    } | (level_scores.scaled_scores(sums) if "scaled" in sums else {})


def _pooled(daily: xr.Dataset) -> xr.Dataset:
    pit = daily["market_pit"]
    joint = {
        "market_coverage": (abs(pit - 0.5) <= daily["level"] / 2).sum("time") / pit.count(),
        "log_score": daily["log_score"].to_series().mean(),
    }
    if "sum_inside" in daily:
        joint["sum_coverage"] = daily["sum_inside"].sum("time") / daily["sum_inside"].count("time")
    else:
        deviation = daily["min_variance_return"].to_series().std()
        joint["min_variance_volatility"] = deviation * np.sqrt(daily.rows_a_year)
    joint["days"] = daily.sizes["time"]
    return xr.Dataset(_marginal(daily.sum("time")) | joint)
