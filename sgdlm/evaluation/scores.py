"""How good a store's forecasts turned out to be."""

from typing import Literal

import numpy as np
import xarray as xr

from sgdlm.arguments import checked
from sgdlm.evaluation import level_scores
from sgdlm.evaluation.backtest import backtest
from sgdlm.evaluation.comparison import compare
from sgdlm.evaluation.holding_backtest import holding_backtest
from sgdlm.evaluation.outcomes import tally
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
    """Score the outcomes dated `start` to `until`, both included, for which a forecast was issued.

    `by="series"` gives the scores of single series a `series` dimension; "year" and "month" give every
    score a `period`. `against` adds the `difference` from another store's scores and its `standard_error`,
    over all the days that both have. Stale and duplicate returns are left out. Stored portfolios add a
    backtest of their value at risk, always over the whole period. A store that keeps holding periods adds
    those that end within it, for its portfolios and the equal-weighted one. Withheld horizons are left out.

    A store of levels has scaled scores, beside the seasonal naive forecast's, and its sums' coverage, in
    place of the portfolios' figures.

    A selection of days, series or horizons is scored as such. Without all series, the log score, the market's
    coverage and the volatility are NaN; the stored portfolios' backtests stay those of the whole portfolios.
    The difference in pinball loss is NaN unless `against` is selected alike.

    Shares and the volatility are fractions, not percentages. A score with too few outcomes is NaN:
    coverage at a horizon that no outcome has reached yet, and the volatility of a single day.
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
    scores = scores.assign(backtest(store, daily["time"].values))
    scores = scores.assign(holding_backtest(store, daily["time"].values))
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
