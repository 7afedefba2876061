"""Plots of a filter's results."""

import xarray as xr

from sgdlm.arguments import Axes, checked
from sgdlm.errors import InputError
from sgdlm.smc.inference.plots import axes_or_new


@checked
def plot_summary(results: xr.Dataset, name: str, ax: Axes | None = None) -> Axes:
    """Plot the mean along a vector, within its outermost quantiles.

    Parameters
    ----------
    results : xarray.Dataset
        What `CompiledModel.filter` returned. Of a larger array, select one vector first.
    name : str
        The variable, such as "x" or "smoothed_x".
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from sgdlm.smc import bugs
    >>> results = bugs.compile("model { for (i in 1:3) { x[i] ~ dnorm(i, 1) } }").filter("x")
    >>> bugs.plot_summary(results, "x").lines[0].get_ydata().round()
    array([1., 2., 3.])
    """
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
    """Plot the density of one cell, or the probabilities of a discrete one.

    Parameters
    ----------
    results : xarray.Dataset
        What `CompiledModel.filter` returned with `density=True`. Of an array, select one cell first.
    name : str
        The variable, such as "x" or "smoothed_x".
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from sgdlm.smc import bugs
    >>> results = bugs.compile("model { k ~ dbin(0.5, 4) }").filter("k", density=True)
    >>> len(bugs.plot_density(results, "k").patches)  # a bar for each of 0 to 4
    5
    """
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
