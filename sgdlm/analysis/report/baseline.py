"""What a report sets log scores against."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sgdlm.analysis.baselines.ewma import Ewma
from sgdlm.analysis.comparison import compare
from sgdlm.errors import NumericalError
from sgdlm.io.schema import Row, Status, as_dataset
from sgdlm.model.arrays import Flags, Floats

SCORED_DAYS = 500
_LEAST_HISTORY, _MOST_HISTORY = 50, 1000
_FEWEST_DAYS = 3
_UNREAL = Status.STALE | Status.DUPLICATE
_MADE = ("forecast_quantile", "min_variance_weight", "pit", "market_pit", "log_score", "observed_count")


@dataclass(frozen=True)
class Gain:
    """A mean difference in daily log score."""

    mean: float
    standard_error: float
    days: int


def ewma_beside(store: xr.Dataset) -> xr.Dataset | None:
    """The EWMA baseline on the store's last days and own series, or None if it cannot be formed."""
    store = store.isel(time=slice(-SCORED_DAYS - _MOST_HISTORY - 1, None))
    observed, status = store["observed"].values, store["status"].values
    scored = np.isfinite(store["pit"].values) & (status & _UNREAL.value == 0)
    usable = np.where(status & (_UNREAL | Status.JUMP).value == 0, observed, np.nan)
    first = max(len(observed) - SCORED_DAYS, _LEAST_HISTORY)
    if first >= len(observed):
        return None
    rows: list[Row] = [{"time": time} for time in store["time"].values]
    model = Ewma.blank()
    for day, returns in enumerate(usable):
        if day >= first and (members := scored[day] & (model.variance > 0)).any():
            try:
                _fill(rows[day - 1], rows[day], model, members, observed[day, members])
            except NumericalError:
                return None
        model = model.after(returns)
    made = as_dataset(
        rows[first - 1 :], _MADE, {"series": store["series"].values.tolist(), "horizon": [1]}, {}
    )
    return made.assign(store[["observed", "status"]].isel(time=slice(first - 1, None)))


def _fill(eve: Row, day: Row, model: Ewma, members: Flags, outcomes: Floats) -> None:
    """Put the forecast of `members` in the row of the day before, and its scores in the day's own."""
    forecast, everyone = model.predictive(members), np.ones(len(outcomes), dtype=bool)

    def spread(values: Floats) -> Floats:
        full = np.full((len(members), *values.shape[1:]), np.nan)
        full[members] = values
        return full

    eve["forecast_quantile"] = spread(forecast.summaries(1)["forecast_quantile"][0])[None]
    eve["min_variance_weight"] = spread(forecast.min_variance_weights(everyone))
    day["pit"] = spread(forecast.pit(outcomes))
    day["market_pit"] = forecast.average_pit(outcomes, everyone)
    day["log_score"] = forecast.log_density(outcomes, everyone)
    day["observed_count"] = len(outcomes)


def gains_over(reference: str, stores: Mapping[str, xr.Dataset]) -> dict[str, Gain]:
    """Each other store's gain, on the days when all score the same number of series."""
    aligned = xr.align(*stores.values(), exclude=["series", "node", "slot", "horizon"])
    counts = np.array([store["observed_count"].values for store in aligned])
    comparable = (counts == counts[0]).all(axis=0) & (counts[0] > 0)
    if len(stores) < 2 or comparable[1:].sum() < _FEWEST_DAYS:
        return {}
    # A day that counts no series is not scored.
    common = {
        name: store.assign(observed_count=store["observed_count"] * comparable)
        for name, store in zip(stores, aligned, strict=True)
    }
    result = compare(common, reference=reference).sel(score="log_score").drop_sel(model=reference)
    rows = result[["difference", "standard_error", "days"]].to_dataframe()
    return {row.Index: Gain(row.difference, row.standard_error, row.days) for row in rows.itertuples()}
