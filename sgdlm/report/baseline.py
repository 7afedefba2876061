"""What a report sets log scores against."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.errors import NumericalError
from sgdlm.evaluation.baselines.ewma import HeavyEwma
from sgdlm.evaluation.comparison import compare
from sgdlm.inputs.status import Status
from sgdlm.values.kinds import kind_of

_FEWEST_SCORED, _MOST_SCORED, _SCORED_RETURNS = 100, 500, 400_000
_LEAST_HISTORY, _MOST_HISTORY = 50, 1000
_FEWEST_DAYS = 3


class Gain(NamedTuple):
    """A mean difference in daily log score."""

    mean: float
    standard_error: float
    days: int


def ewma_beside(store: xr.Dataset) -> xr.Dataset | None:
    """Score the heavy-tailed EWMA on the store's last days and own series. Return None if it cannot be.

    Its quantiles are left out, since only they need an eigendecomposition.
    """
    days = scored_days(store.sizes["series"])
    store = store.isel(time=slice(-days - _MOST_HISTORY - 1, None))
    observed, status = store["observed"].values, store["status"].values
    spanning, unscored = status & Status.SPANS_GAP.value != 0, kind_of(store).unscored
    scored = ~spanning & np.isfinite(store["pit"].values) & (status & unscored.value == 0)
    usable = np.where(status & (unscored | Status.JUMP | Status.SPANS_GAP).value == 0, observed, np.nan)
    first = max(len(observed) - days, _LEAST_HISTORY)
    if first >= len(observed):
        return None
    scores, counts = np.full(len(observed), np.nan), np.zeros(len(observed), np.int32)
    model = HeavyEwma.of(usable[:first])
    for day, returns in enumerate(usable[first:], first):
        if (members := scored[day] & (model.variance > 0)).any():
            try:
                scores[day] = model.whitened(members).log_density(observed[day, members], members[members])
            except NumericalError:
                return None
            counts[day] = members.sum()
        model = model.after(returns)
    variables = {"log_score": ("time", scores), "observed_count": ("time", counts)}
    return xr.Dataset(variables, {"time": store["time"].values}).isel(time=slice(first - 1, None))


def scored_days(series: int) -> int:
    """Choose how many days to score: fewer for a large market, whose Cholesky factors are slow."""
    return int(np.clip(_SCORED_RETURNS // series, _FEWEST_SCORED, _MOST_SCORED))


def gains_over(reference: str, stores: Mapping[str, xr.Dataset]) -> dict[str, Gain]:
    """Return each other store's gain over `reference`, on the days when all score as many series."""
    aligned = xr.align(*stores.values(), exclude=["series", "node", "slot", "horizon"])
    counts = np.array([store["observed_count"].values for store in aligned])
    comparable = (counts == counts[0]).all(axis=0) & (counts[0] > 0)
    if len(stores) < 2 or comparable[1:].sum() < _FEWEST_DAYS:
        return {}
    # A day that counts no series is not scored. The first store lends all but the log scores.
    common = {
        name: aligned[0].assign(
            log_score=store["log_score"], observed_count=store["observed_count"] * comparable
        )
        for name, store in zip(stores, aligned, strict=True)
    }
    result = compare(common, reference=reference).sel(score="log_score").drop_sel(model=reference)
    rows = result[["difference", "standard_error", "days"]].to_dataframe()
    return {row.Index: Gain(row.difference, row.standard_error, row.days) for row in rows.itertuples()}
