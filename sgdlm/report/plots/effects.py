"""The chart of a counterfactual."""

import xarray as xr
from matplotlib.axes import Axes

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.report.plots import style
from sgdlm.report.plots.inputs import one_series
from sgdlm.report.plots.style import BLUE, GREY, INK
from sgdlm.values.kinds import kind_of

_BANDS = ((0.05, 0.95), (0.25, 0.75))
_PAST = 2  # times the rows from the start on
_FEWEST_PAST = 20


@checked
def counterfactual(result: xr.Dataset, series: str | int | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot what was observed, beside the counterfactual's median and its 50% and 90% intervals.

    Parameters
    ----------
    result : xarray.Dataset
        What `sgdlm.counterfactual` returned.
    series : str or int, optional
        The treated series to show. The default is the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> levels = {"values": "levels"}
    >>> result = sgdlm.counterfactual("data/sales.csv", "north ices", "2024-07-01", levels, placebos=0)
    >>> sgdlm.plots.counterfactual(result).get_title(loc="left")
    'north ices'
    """
    if "counterfactual_quantile" not in result:
        raise InputError("this is no counterfactual. Pass the Dataset that sgdlm.counterfactual gives.")
    name = str(result["series"].values[0] if series is None else series)
    own = one_series(result, name).isel(
        past_time=slice(-max(_PAST * result.sizes["time"], _FEWEST_PAST), None)
    )
    wording = kind_of(result).wording
    ax = style.prepared(ax, name, wording.noun.capitalize())
    quantiles, times = own["counterfactual_quantile"].to_pandas(), own["time"].values
    for lower, upper in _BANDS:
        if len(times) > 1:
            ax.fill_between(times, quantiles[lower], quantiles[upper], color=BLUE, alpha=0.18, lw=0)
        else:
            ax.vlines(times, quantiles[lower], quantiles[upper], color=BLUE, alpha=0.18, lw=8)
    ax.plot(times, quantiles[0.5], color=BLUE, lw=1.2, label="Counterfactual, with 50% and 90% intervals")
    observed = xr.concat([own["past_observed"].rename(past_time="time"), own["observed"]], "time")
    ax.plot(observed["time"], observed, ".-", color=INK, lw=0.8, ms=2.5, label="Observed")
    ax.axvline(times[0], color=GREY, lw=0.8, ls=":")
    style.date_axis(ax)
    style.legend(ax)
    if wording.units:
        style.percent_axis(ax)
    return ax
