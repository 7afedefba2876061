"""Plots of PMMH's draws."""

import numpy as np
import xarray as xr

from sgdlm.arguments import Axes, checked
from sgdlm.errors import InputError


@checked
def plot_trace(draws: xr.Dataset, name: str, ax: Axes | None = None) -> Axes:
    """Plot each chain's draws in order. Chains that have mixed lie on top of each other.

    Parameters
    ----------
    draws : xarray.Dataset
        What `pmmh` returned. Of an array, select one cell first.
    name : str
        The variable to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from sgdlm.smc import bugs, plot_trace
    >>> model = bugs.compile("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2})
    >>> draws = model.pmmh("m", chains=2, warmup=50)
    >>> [line.get_label() for line in plot_trace(draws, "m").lines]
    ['chain 0', 'chain 1']
    """
    values, ax = _by_chain(draws, name), axes_or_new(ax)
    ax.plot(
        draws["draw"], values.T, linewidth=0.6, alpha=0.8, label=[f"chain {n}" for n in draws["chain"].values]
    )
    ax.set(xlabel="draw", ylabel=name)
    ax.legend()
    return ax


@checked
def plot_posterior(draws: xr.Dataset, name: str, ax: Axes | None = None) -> Axes:
    """Plot a histogram of all chains' draws, with their median and central 90%.

    Parameters
    ----------
    draws : xarray.Dataset
        What `pmmh` returned. Of an array, select one cell first.
    name : str
        The variable to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from sgdlm.smc import bugs, plot_posterior
    >>> model = bugs.compile("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2})
    >>> draws = model.pmmh("m", chains=2, warmup=50)
    >>> plot_posterior(draws, "m").get_xlabel()
    'm'
    """
    values, ax = _by_chain(draws, name).ravel(), axes_or_new(ax)
    low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95])
    ax.hist(values, 40, density=True, alpha=0.6)
    ax.axvline(middle, color="black", label="median")
    ax.axvspan(low, high, color="grey", alpha=0.2, zorder=0, label="5% to 95%")
    ax.set(xlabel=name, ylabel="density")
    ax.legend()
    return ax


def _by_chain(draws: xr.Dataset, name: str) -> np.ndarray:
    if name not in draws.variables:
        raise InputError(f"the draws have no {name}. Name one of {', '.join(map(str, draws.data_vars))}.")
    if set(draws[name].dims) != {"chain", "draw"}:
        raise InputError(f"{name} has the axes {draws[name].dims}. Leave only chain and draw, with `sel`.")
    return draws[name].transpose("chain", "draw").values


def axes_or_new(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots()[1] if ax is None else ax
