"""Joint forecast paths from a store, and their covariance."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from sgdlm.arguments import Client, Whole, checked
from sgdlm.config import Device
from sgdlm.cores import usable_cores
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.errors import InputError
from sgdlm.forecasts.horizons import longest_horizon
from sgdlm.forecasts.summaries import clipped_covariance, first_day_limits
from sgdlm.inputs.days import Day
from sgdlm.limits import check_paths
from sgdlm.queries.drawing import (
    PILOT_DRAWS,
    Hardware,
    check_horizon,
    dates_of,
    forecast_origin,
    request_from,
)
from sgdlm.queries.scenarios import Given, under_scenario
from sgdlm.runs.origin import Forecasts

# Sampling noise then adds about 1% to the volatility of a minimum-variance portfolio.
_DRAWS_PER_SERIES = 50


@checked
def simulate(
    store: Forecasts,
    *,
    given: Given | None = None,
    horizon: Whole | None = None,
    draws: Whole | None = None,
    seed: Whole | None = None,
    as_of: Day | None = None,
    device: Device | None = None,
    threads: Whole | None = None,
    workers: Whole | None = None,
    scheduler: str | None = None,
    cluster_timeout: float | None = None,
    client: Client | None = None,
) -> xr.DataArray:
    """Draw joint forecast paths of all series.

    Parameters
    ----------
    store : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    given : mapping or pandas.Series, optional
        A scenario: the next period's values of some series, of their average "(market)", or of the
        store's `portfolios`. For returns, the first two are log-returns and the last a simple return.
    horizon, draws, seed : int, optional
        The paths' length, number and seed. The defaults are the store's, and give its forecasts' draws.
    as_of : date or str, optional
        The close to forecast from. The default is the store's last.
    device, threads, workers, scheduler, cluster_timeout, client : optional
        Where the draws are made: the settings of these names, or a Dask client as for `run`.

    Returns
    -------
    xarray.DataArray (draw, horizon, series)
        Daily log-returns, or levels in the data's units. With `given`, the attributes
        `given_probability` and `ess` tell how unlikely it is, and the effective number of draws.

    Raises
    ------
    InputError
        If the scenario is out of reach, or paths explode. The message names the longest usable horizon.

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> paths = sgdlm.simulate(forecasts, given={"(market)": -0.03}, horizon=5)
    >>> round(float(paths.sel(horizon=1).mean()), 3)
    -0.03
    """
    hardware = Hardware(device, threads, workers, scheduler, cluster_timeout, client)
    origin = forecast_origin(store, as_of, hardware, horizon=horizon, draws=draws, seed=seed)
    check_paths(origin.config.draws, len(origin.state.series), origin.config.horizon)
    request, attrs = under_scenario(request_from(origin), origin, given, threads)
    with hardware.engine() as engine, np.errstate(over="ignore", invalid="ignore"):
        paths = engine.forecast(request.plan, request.task, request.draws)
    kind = origin.state.values.kind
    if kind.withholds_wild_horizons:
        check_horizon(
            origin, longest_horizon(sample_of(paths, threads=threads or usable_cores()), bool(attrs))
        )
    elif not np.isfinite(paths).all():
        check_horizon(origin, int(np.isfinite(paths).all(axis=(1, 2)).argmin()))
    return xr.DataArray(
        paths.transpose(2, 0, 1),
        dims=("draw", "horizon", "series"),
        coords={
            "horizon": np.arange(1, origin.config.horizon + 1),
            "series": np.array(origin.state.member_names, dtype=object),
            **dates_of(origin),
        },
        name=kind.wording.noun.replace("-", "_"),
        attrs={"long_name": f"simulated {kind.wording.noun}"} | kind.wording.unit_attrs | attrs,
    )


@checked
def covariance(
    store: Forecasts,
    *,
    as_of: Day | None = None,
    draws: Whole | None = None,
    seed: Whole | None = None,
    device: Device | None = None,
    threads: Whole | None = None,
    workers: Whole | None = None,
    scheduler: str | None = None,
    cluster_timeout: float | None = None,
    client: Client | None = None,
) -> xr.DataArray:
    """Estimate the covariance of the next day's log-returns, from clipped draws.

    Parameters
    ----------
    store : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    as_of : date or str, optional
        The close to forecast from. The default is the store's last.
    draws, seed : int, optional
        The defaults are the store's, but at least 50 draws a series.
    device, threads, workers, scheduler, cluster_timeout, client : optional
        Where the draws are made: the settings of these names, or a Dask client as for `run`.

    Returns
    -------
    xarray.DataArray (series, other_series)
        A series that is closed that day counts as if it traded, so the matrix is positive definite.

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> sgdlm.covariance(forecasts).shape
    (12, 12)
    """
    hardware = Hardware(device, threads, workers, scheduler, cluster_timeout, client)
    origin = forecast_origin(store, as_of, hardware, horizon=1, draws=draws, seed=seed)
    names = np.array(origin.state.member_names, dtype=object)
    count = max(origin.config.draws, _DRAWS_PER_SERIES * len(names) if draws is None else 0)
    if count <= len(names):
        raise InputError(
            f"{count:,} draws give a singular covariance of {len(names):,} series. Ask for more."
        )
    with hardware.engine() as engine:
        request = request_from(origin)
        request = replace(request, task=replace(request.task, closed=False), draws=range(count))
        limits = engine.analyse(replace(request, draws=request.draws[:PILOT_DRAWS]), first_day_limits)
        matrix = engine.analyse(replace(request, keep_paths=False), partial(clipped_covariance, *limits))
    wording, row = origin.state.values.kind.wording, origin.state.history.spacing.row_name
    described = {"long_name": f"covariance of the next {row}'s {wording.noun}s"} | wording.unit_attrs
    return xr.DataArray(
        matrix,
        dims=("series", "other_series"),
        coords={"series": names, "other_series": names, "time": origin.state.time},
        name="covariance",
        attrs=described | {"draws": count},
    )
