"""The charts over time and of calibration that `sgdlm.plots` offers and the report shows."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from pydantic import Field

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.evaluation.scores import evaluate
from sgdlm.inputs.spacing import row_name
from sgdlm.report.plots import style
from sgdlm.report.plots.inputs import Models, named, one_series, opened
from sgdlm.report.plots.style import BLUE, GREY, INK, RED
from sgdlm.runs.origin import Forecasts
from sgdlm.values.kinds import kind_of

_BANDS = ((0.005, 0.995), (0.05, 0.95), (0.25, 0.75))
_MOVING_DAYS = 60


@checked
def fan_chart(
    forecasts: Forecasts, series: str | int, *, days: Annotated[int, Field(ge=1)] = 60, ax: Axes | None = None
) -> Axes:
    """Plot recent outcomes in their 50%, 90% and 99% intervals, and then the forecasts still open.

    Parameters
    ----------
    forecasts : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    series : str or int
        The series to show.
    days : int, default 60
        How many outcomes to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> sgdlm.plots.fan_chart(forecasts, "SIM01_001").get_xlabel()
    'Trading days from 2021-07-13'
    """
    store = opened(forecasts, "observed", "forecast_quantile")
    recent = one_series(store, series).isel(time=slice(-days - 1, None))
    quantiles, observed = recent["forecast_quantile"].values, recent["observed"].values[1:]
    steps = np.concatenate([np.arange(1 - len(observed), 1), recent["horizon"].values])
    ends = pd.DataFrame(np.vstack([quantiles[:-1, 0], quantiles[-1]]), columns=recent["probability"].values)
    wording, unit = kind_of(store).wording, row_name(store.attrs)
    ax = style.prepared(ax, str(series), ("daily " * (unit == "day") + wording.noun).capitalize())
    edges = np.column_stack([steps - 0.5, steps + 0.5]).ravel()
    for lower, upper in _BANDS:
        ax.fill_between(edges, ends[lower].repeat(2), ends[upper].repeat(2), color=BLUE, alpha=0.18, lw=0)
    missed = (observed < ends[0.005][: len(observed)]) | (observed > ends[0.995][: len(observed)])
    ax.scatter(steps[: len(observed)], observed, s=9, c=np.where(missed, RED, INK), linewidths=0)
    ax.axvline(0.5, color=GREY, lw=0.8, ls=":")
    rows = f"{wording.day if unit == 'day' else unit}s".capitalize()
    ax.set_xlabel(f"{rows} from {recent.indexes['time'][-1]:%Y-%m-%d}", color=GREY)
    ax.locator_params(axis="x", integer=True, nbins=7)
    if wording.units:
        style.percent_axis(ax)
    return ax


@checked
def calibration(models: Models, *, ax: Axes | None = None) -> Axes:
    """Plot each interval's one-day coverage less its level. Above zero, intervals are too wide.

    Parameters
    ----------
    models : path, xarray.Dataset or mapping
        A store or the result of `sgdlm.evaluate`, or several by label.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> sgdlm.plots.calibration(forecasts).get_ylabel()
    'Percentage points'
    """
    scored = {name: ds if "coverage" in ds else evaluate(ds) for name, ds in named(models).items()}
    ax = style.prepared(ax, "Coverage less the interval's level", "Percentage points")
    ax.axhline(0, color=INK, lw=0.8)
    for index, (name, scores) in enumerate(scored.items()):
        coverage = scores["coverage"].sel(horizon=1)
        levels = 100 * coverage["level"].values
        ax.plot(levels, 100 * coverage.values - levels, "o-", ms=3.5, color=style.colour(index), label=name)
    ax.set_xlabel("Level of the interval, %", color=GREY)
    if len(scored) > 1:
        style.legend(ax)
    return ax


@checked
def pit_histogram(forecasts: Forecasts, *, ax: Axes | None = None) -> Axes:
    """Plot where outcomes fell in their one-day forecasts. Calibrated forecasts give a flat histogram.

    Parameters
    ----------
    forecasts : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> len(sgdlm.plots.pit_histogram(forecasts).patches)  # bins
    20
    """
    store = opened(forecasts, "pit")
    pit, row = store["pit"].values, row_name(store.attrs)
    if not np.isfinite(pit).any():
        raise InputError(f"no {row} has a forecast and its outcome. Add later {row}s to the store.")
    ax = style.prepared(ax, "Where outcomes fell in their forecasts", "Density")
    ax.hist(pit[np.isfinite(pit)], bins=20, range=(0, 1), density=True, color=BLUE, alpha=0.7, rwidth=0.9)
    ax.axhline(1, color=INK, lw=0.8)
    ax.set_xlabel("Forecast probability of a lower value (PIT)", color=GREY)
    return ax


@checked
def cumulative_log_score(models: Models, reference: Forecasts, *, ax: Axes | None = None) -> Axes:
    """Plot the running sum of each model's log score less a reference's.

    Parameters
    ----------
    models : path, xarray.Dataset or mapping
        The forecasts that `sgdlm.run` made, or several stores by label.
    reference : path or xarray.Dataset
        The store to compare with. Only days on which both score as many series count.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> paper = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01", "preset": "paper"})
    >>> sgdlm.plots.cumulative_log_score(forecasts, paper).get_ylabel()
    'Nats'
    """
    needed = "log_score", "observed_count"
    stores, baseline = named(models, *needed), opened(reference, *needed)
    ax = style.prepared(ax, "Cumulative log score, less the baseline's", "Nats")
    ax.axhline(0, color=INK, lw=0.8)
    for index, (name, store) in enumerate(stores.items()):
        ours, theirs = xr.align(store[list(needed)], baseline[list(needed)])
        gain = (ours["log_score"] - theirs["log_score"]).to_series()
        gain = gain[ours["observed_count"].values == theirs["observed_count"].values].dropna()
        ax.plot(gain.cumsum(), color=style.colour(index), lw=1.4, label=name)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}".replace("-", "−"))
    style.date_axis(ax)
    if len(stores) > 1:
        style.legend(ax)
    return ax


@checked
def sample_size(forecasts: Forecasts, *, ax: Axes | None = None) -> Axes:
    """Plot the effective size of each day's importance sample, as in the paper's Figure 1.

    Parameters
    ----------
    forecasts : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> sgdlm.plots.sample_size(forecasts).get_ylabel()
    'Draws'
    """
    return _daily(forecasts, "ess", ax, "Effective sample size", "Draws")


@checked
def entropy(forecasts: Forecasts, *, ax: Axes | None = None) -> Axes:
    """Plot the entropy of each day's importance weights relative to uniform, as in the paper's Figure 1.

    Parameters
    ----------
    forecasts : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> sgdlm.plots.entropy(forecasts).get_ylabel()
    'Nats'
    """
    return _daily(forecasts, "entropy", ax, "Entropy of the weights", "Nats")


@checked
def trend(models: Models, series: str | int, *, ax: Axes | None = None) -> Axes:
    """Plot 60-day moving averages of the returns and their forecast means, as in the paper's Figure 2.

    Parameters
    ----------
    models : path, xarray.Dataset or mapping
        The forecasts that `sgdlm.run` made, or several stores by label.
    series : str or int
        The series to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-06-01", "draws": 1000})
    >>> [line.get_label() for line in sgdlm.plots.trend({"SGDLM": forecasts}, "SIM01_001").lines]
    ['Observed, 60 days', 'SGDLM']
    """
    observed, means = _outcomes_and_forecasts(models, series, "forecast_mean")
    ax = style.prepared(ax, f"{series}: trend", "Daily log-return")
    smooth = {name: _moving(mean).mean() for name, mean in means.items()}
    return _tracks(ax, _moving(observed).mean(), smooth)


@checked
def volatility(models: Models, series: str | int, *, ax: Axes | None = None) -> Axes:
    """Plot the returns' 60-day standard deviation and the one-day forecasts', as in the paper's Figure 2.

    Parameters
    ----------
    models : path, xarray.Dataset or mapping
        The forecasts that `sgdlm.run` made, or several stores by label.
    series : str or int
        The series to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-06-01", "draws": 1000})
    >>> sgdlm.plots.volatility(forecasts, "SIM01_001").get_title(loc="left")
    'SIM01_001: volatility'
    """
    observed, deviations = _outcomes_and_forecasts(models, series, "forecast_sd")
    ax = style.prepared(ax, f"{series}: volatility", "Daily standard deviation")
    realised = _moving(observed).std()
    _tracks(ax, realised, deviations)
    # Without recoupling, forecasts can run so high that the other lines would lie flat.
    ceiling = 3 * realised.max()
    ax.set_ylim(0, ceiling if 0 < ceiling < ax.get_ylim()[1] else None)
    return ax


def _daily(forecasts: Forecasts, name: str, ax: Axes | None, title: str, unit: str) -> Axes:
    values = opened(forecasts, name)[name].to_series()
    ax = style.prepared(ax, title, unit)
    ax.plot(values, color=BLUE, lw=0.8, marker="." if len(values) < _MOVING_DAYS else "")
    ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    style.date_axis(ax)
    return ax


def _outcomes_and_forecasts(
    models: Models, series: str | int, name: str
) -> tuple[pd.Series, dict[str, pd.Series]]:
    """Return a series' outcomes and each model's forecasts of them, both dated by the outcome."""
    stores = {key: one_series(ds, series) for key, ds in named(models, "observed", name).items()}
    for store in stores.values():
        kind_of(store).require("moving statistics")
    forecasts = {key: ds[name].sel(horizon=1).to_series().shift() for key, ds in stores.items()}
    return next(iter(stores.values()))["observed"].to_series(), forecasts


def _moving(values: pd.Series) -> "pd.api.typing.Rolling":
    return values.rolling(_MOVING_DAYS, min_periods=_MOVING_DAYS // 3)


def _tracks(ax: Axes, observed: pd.Series, forecasts: dict[str, pd.Series]) -> Axes:
    ax.plot(observed, color="#9aa3ad", lw=1.2, label="Observed, 60 days")
    for index, (name, values) in enumerate(forecasts.items()):
        ax.plot(values, color=style.colour(index), lw=1, label=name, zorder=2 + (index == 0))
    style.date_axis(ax)
    style.percent_axis(ax)
    style.legend(ax)
    return ax
