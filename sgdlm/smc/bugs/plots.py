"""Plots of a filter's results. `name` is such as "x" or "smoothed_x"; select from larger arrays first."""

import xarray as xr

from sgdlm.arguments import Axes, checked
from sgdlm.errors import InputError
from sgdlm.smc.inference.plots import axes_or_new


@checked
def plot_summary(results: xr.Dataset, name: str, ax: Axes | None = None) -> Axes:
    """The mean along a vector, within its outermost quantiles."""
    mean, ax = _line(results, f"{name}_mean"), axes_or_new(ax)
    index = mean[mean.dims[0]]
    ax.plot(index, mean, label="mean")
    if (quantiles := results.get(f"{name}_quantile")) is not None:
        low, high = results["probability"].min().item(), results["probability"].max().item()
        lower, upper = (quantiles.sel(probability=level) for level in (low, high))
        ax.fill_between(index, lower, upper, alpha=0.25, label=f"{100 * low:g}% to {100 * high:g}%")
    ax.set(xlabel="index", ylabel=name)
    ax.legend()
    return ax


@checked
def plot_density(results: xr.Dataset, name: str, ax: Axes | None = None) -> Axes:
    """The density of one cell, from a run with `density=True`."""
    density, ax = _line(results, f"{name}_density"), axes_or_new(ax)
    discrete = bool(density.isnull().any())
    (ax.bar if discrete else ax.plot)(results[f"{name}_grid"].dropna("point"), density.dropna("point"))
    ax.set(xlabel=name, ylabel="probability" if discrete else "density")
    return ax


def _line(results: xr.Dataset, name: str) -> xr.DataArray:
    if name not in results:
        raise InputError(f"the results have no {name}. Ask for it with `monitor`, `smooth` or `density`.")
    if results[name].ndim != 1:
        raise InputError(f"{name} has the axes {results[name].dims}. Leave exactly one, with `sel`.")
    return results[name]
