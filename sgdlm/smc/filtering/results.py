"""From weighted particles to labelled results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.model import Arrays


def moments(monitored: Arrays, weights: Floats) -> Arrays:
    """Return NAME_mean and NAME_variance under normalised weights, or NAME_probability if Boolean."""
    # A particle that is ruled out may hold anything.
    alive = slice(None) if not monitored or weights.all() else weights > 0
    weights, summary = weights[alive], {}
    for name, values in monitored.items():
        flat = values.reshape(len(values), -1)[alive]
        mean = weights @ flat
        if values.dtype == bool:
            summary[f"{name}_probability"] = mean.reshape(values.shape[1:])
            continue
        summary[f"{name}_mean"] = mean.reshape(values.shape[1:])
        summary[f"{name}_variance"] = (weights @ np.square(flat - mean)).reshape(values.shape[1:])
    return summary


def stack(rows: Sequence[Mapping[str, Any]]) -> Arrays:
    """Stack the rows into one array per name, along a new first axis. NaN fills what a row lacks."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: _column(name, rows) for name in names}


def _column(name: str, rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
    found = {place: np.asarray(row[name]) for place, row in enumerate(rows) if name in row}
    shapes = {values.shape for values in found.values()}
    if len(found) == len(rows) and len(shapes) == 1:
        return np.array(list(found.values()))
    if len({len(shape) for shape in shapes}) > 1:
        raise InputError(f"{name}: its number of axes changes between steps. Monitor it under two names.")
    column = np.full((len(rows), *map(max, zip(*shapes, strict=True))), np.nan)
    for place, values in found.items():
        column[place, ...][tuple(slice(size) for size in values.shape)] = values
    return column


def labelled(columns: Arrays, *leading: str) -> xr.Dataset:
    """Make a Dataset. Axes after the `leading` ones are NAME_dim_0 and so on, for mean and variance alike."""
    variables = {}
    for name, values in columns.items():
        stem = name.removesuffix("_mean").removesuffix("_variance")
        own = [f"{stem}_dim_{axis}" for axis in range(values.ndim - len(leading))]
        variables[name] = ((*leading, *(["regime"] if name == "regime_probability" else own)), values)
    return xr.Dataset(variables)


def times_of(y: Any) -> pd.Index:
    """Return the labels of y's rows as an index, since a NumPy array cannot hold a time zone."""
    if isinstance(y, xr.DataArray):
        index = y[y.dims[0]].to_index()
    else:
        index = y.index if hasattr(y, "iloc") else pd.Index(np.arange(len(y)))
    return index.to_flat_index().rename("time")
