"""Score a stream of covariances on the very outcomes, and by the very code, that score a store."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from sgdlm.evaluation.baselines.student import Student
from sgdlm.evaluation.baselines.whitened import Whitened
from sgdlm.model.arrays import Floats
from sgdlm.values.kinds import kind_of

_NEARLY_NORMAL = 1e7  # degrees of freedom
_REPLACED = "forecast_quantile", "min_variance_weight", "pit", "market_pit", "log_score"


def forecast_of(covariance: Floats, heavy_tails: bool) -> Student | Whitened:
    """Make a forecast of mean zero that is normal, or has the tails of the heavy-tailed EWMA."""
    normal = Student(np.zeros(len(covariance)), covariance, _NEARLY_NORMAL)
    return Whitened(normal) if heavy_tails else normal


def in_place_of(store: xr.Dataset, forecasts: Iterable[Student | Whitened]) -> xr.Dataset:
    """Replace the one-day forecasts of a store without gaps. There must be one for each row."""
    observed, scored = store["observed"].values, store["status"].values & kind_of(store).unscored.value == 0
    new = {name: np.full(store[name].shape, np.nan) for name in _REPLACED}
    for row, forecast in zip(range(len(observed)), forecasts, strict=True):
        new["forecast_quantile"][row] = forecast.summaries(1).quantiles
        new["min_variance_weight"][row] = forecast.min_variance_weights(scored[row])
        if (due := row + 1) < len(observed):
            new["pit"][due] = forecast.pit(observed[due])
            new["market_pit"][due] = forecast.average_pit(observed[due], scored[due])
            new["log_score"][due] = forecast.log_density(observed[due], scored[due])
    return store.assign({name: (store[name].dims, values) for name, values in new.items()})
