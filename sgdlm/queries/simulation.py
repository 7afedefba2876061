"""Joint forecast paths from a store, and their covariance."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.analysis.horizons import longest_horizon
from sgdlm.analysis.summaries import clipped_covariance, first_day_limits
from sgdlm.arguments import checked
from sgdlm.config import Config, Device
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.samples.request import RUN, Request
from sgdlm.engines.selection import open_engine
from sgdlm.engines.threads import usable_cores
from sgdlm.errors import InputError
from sgdlm.filter.paths import forecast_task, target_times
from sgdlm.io.days import Day
from sgdlm.io.origin import Forecasts
from sgdlm.io.spacing import Spacing
from sgdlm.limits import check_draws, check_paths
from sgdlm.queries.replay import Snapshot, close_of, snapshot
from sgdlm.queries.scenarios import Given, under_scenario
from sgdlm.runs.settings import changed
from sgdlm.universe.panel import day_of

if TYPE_CHECKING:
    from distributed import Client

PILOT_DRAWS = 10 * RUN  # enough to tell what is wild, and where to clip
# Sampling noise then adds about 1% to the volatility of a minimum-variance portfolio.
_DRAWS_PER_SERIES = 50


class Hardware(NamedTuple):
    """The settings of these names, and a Dask client to use in place of `workers` or `scheduler`."""

    device: Device | None
    threads: int | None
    workers: int | None
    scheduler: str | None
    cluster_timeout: float | None
    client: "Client | None"

    @property
    def config(self) -> Config:
        given = self._replace(client=None)._asdict()
        return Config(**{name: value for name, value in given.items() if value is not None})

    @contextmanager
    def engine(self) -> Iterator[DrawingEngine]:
        with open_engine(self.config, self.client) as engine, threadpool_limits(1):
            yield engine


@checked
def simulate(
    store: Forecasts,
    *,
    given: Given | None = None,
    horizon: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    as_of: Day | None = None,
    device: Device | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster_timeout: float | None = None,
    client: "Client | None" = None,
) -> xr.DataArray:
    """Daily log-returns (draw, horizon, series) after the store's last close, or after the close `as_of`.

    A store of levels gives values in the data's units.

    `given` is a scenario: the next period's values of some series, of their average "(market)", or of sums
    named in the store's `portfolios`. For returns, the first two are log-returns. The attributes
    `given_probability` and `ess` then tell how unlikely it is, and the effective sample size.

    Options default to the store's settings, and so give the draws behind its forecasts.
    A horizon at which the paths run wild is refused, with the longest one that holds. The options from
    `device` on choose the hardware, as for `run`.
    """
    hardware = Hardware(device, threads, workers, scheduler, cluster_timeout, client)
    origin = forecast_origin(store, as_of, hardware, horizon=horizon, draws=draws, seed=seed)
    check_paths(origin.config.draws, len(origin.state.series), origin.config.horizon)
    request, attrs = under_scenario(request_from(origin), origin, given, threads)
    with hardware.engine() as engine, np.errstate(over="ignore", invalid="ignore"):
        paths = engine.forecast(request.plan, request.task, request.draws)
    levels = origin.config.values == "levels"
    if not levels:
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
        name="value" if levels else "log_return",
        attrs=(
            {"long_name": "simulated value"}
            if levels
            else {"long_name": "simulated log-return", "units": "1"}
        )
        | attrs,
    )


@checked
def covariance(
    store: Forecasts,
    *,
    as_of: Day | None = None,
    draws: int | None = None,
    seed: int | None = None,
    device: Device | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster_timeout: float | None = None,
    client: "Client | None" = None,
) -> xr.DataArray:
    """The covariance (series, other_series) of the next day's log-returns, from clipped draws.

    A series that is closed on that day counts as if it traded, which keeps the matrix positive definite.
    By default there are 50 draws a series, or the store's number if larger. The options from `device` on
    choose the hardware, as for `run`.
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
    described: dict[str, Any] = {"long_name": "covariance of the next day's log-returns", "units": "1"}
    if origin.config.values == "levels":
        described = {"long_name": "covariance of the next row's values"}
    return xr.DataArray(
        matrix,
        dims=("series", "other_series"),
        coords={"series": names, "other_series": names, "time": origin.state.time},
        name="covariance",
        attrs=described | {"draws": count},
    )


def forecast_origin(store: Forecasts, as_of: Day | None, hardware: Hardware, **settings: Any) -> Snapshot:
    """The close to draw from, with the settings that are not None in place of the store's."""
    whole, rows = close_of(store, as_of)
    with threadpool_limits(1):
        origin = snapshot(whole, rows, hardware.config.threads)
    state = origin.state
    if not state.history.trading:
        # A close from before trading days were kept is forecast as it was then, and only dated.
        spacing = Spacing.of(whole.dataset["time"].values)
        state = state._replace(history=state.history._replace(spacing=spacing))
    if not state.history.listed[state.layout.members].any():
        raise InputError(
            f"on {day_of(state.time)} every series is delisted or warming up: nothing to forecast. "
            "Choose an earlier day."
        )
    config = changed(origin.config, **{name: value for name, value in settings.items() if value is not None})
    check_draws(config.draws, len(state.series), config.horizon)
    return origin._replace(state=state, config=config)


def dates_of(origin: Snapshot) -> dict[str, Any]:
    """Coordinates for the close, and for the day that each horizon is."""
    targets = target_times(origin.state, origin.spec, origin.config.horizon)
    return {"time": origin.state.time, "target_time": ("horizon", targets)}


def request_from(origin: Snapshot) -> Request:
    state, config = origin.state, origin.config
    task = forecast_task(state, origin.spec, config.horizon)
    return Request(state.layout.plan, task, range(config.draws))


def check_horizon(origin: Snapshot, longest: int, subject: str = "the forecast paths") -> None:
    if longest < origin.config.horizon:
        raise InputError(
            f"horizon {origin.config.horizon}: from the close of {day_of(origin.state.time)} {subject} "
            "run wild before then, and extreme draws would swamp the figures. "
            f"The longest horizon that holds is {longest}. Ask for that or less."
        )
