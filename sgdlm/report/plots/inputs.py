"""From what a plot is given to Datasets that have what it needs."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sgdlm.errors import InputError
from sgdlm.evaluation.selections import with_dimensions
from sgdlm.runs.origin import Forecasts, as_dataset

Models = Forecasts | Mapping[Any, Forecasts]


def opened(source: Forecasts, *needed: str) -> xr.Dataset:
    store = with_dimensions(as_dataset(source))
    if missing := [name for name in needed if name not in store]:
        raise InputError(f"the forecasts have no {missing[0]!r}. Pass an SGDLM's store, with all variables.")
    return store


def named(models: Models, *needed: str) -> dict[str, xr.Dataset]:
    if isinstance(models, xr.Dataset) or not isinstance(models, Mapping):
        return {"Forecast": opened(models, *needed)}
    if not models:
        raise InputError("there are no forecasts to plot. Name at least one store.")
    return {str(name): opened(source, *needed) for name, source in models.items()}


def one_series(store: xr.Dataset, series: str | int) -> xr.Dataset:
    if str(series) not in store.indexes["series"]:
        raise InputError(f"the forecasts have no series {series!r:.60}. Choose one from their `series`.")
    return store.sel(series=str(series))
