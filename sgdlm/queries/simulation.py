"""Joint forecast paths from a store, and their covariance."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.analysis.horizons import longest_horizon
from sgdlm.analysis.summaries import clipped_covariance
from sgdlm.engines.threads import usable_cores
from sgdlm.errors import InputError
from sgdlm.filter.paths import draw_paths, forecast_task
from sgdlm.io.root import StorePath
from sgdlm.limits import MAX_DRAWN_VALUES, check_draws
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import BLOCK
from sgdlm.queries.replay import Day, Snapshot, snapshot
from sgdlm.runs.settings import changed
from sgdlm.universe.panel import day_of

# Sampling noise then adds about 1% to the volatility of a minimum-variance portfolio.
_DRAWS_PER_SERIES = 50
_BATCH = BLOCK * -(-10_000 // BLOCK)


def simulate(
    store: StorePath,
    *,
    horizon: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    as_of: Day | None = None,
) -> xr.DataArray:
    """Daily log-returns (draw, horizon, series) after the store's last close, or after the close `as_of`.

    What is not given is as in the store's settings, so the defaults give the draws behind its forecasts.
    A horizon at which the paths run wild is refused, with the longest one that holds.
    """
    origin = forecast_origin(store, as_of, horizon=horizon, draws=draws, seed=seed)
    paths = paths_from(origin)
    check_horizon(origin, len(paths))
    return xr.DataArray(
        paths.transpose(2, 0, 1),
        dims=("draw", "horizon", "series"),
        coords={
            "horizon": np.arange(1, origin.config.horizon + 1),
            "series": np.array(origin.state.member_names, dtype=object),
            "time": origin.state.time,
        },
        name="log_return",
        attrs={"long_name": "simulated log-return", "units": "1"},
    )


def covariance(
    store: StorePath, *, as_of: Day | None = None, draws: int | None = None, seed: int | None = None
) -> xr.DataArray:
    """The covariance (series, other_series) of the next day's log-returns, from clipped draws.

    By default there are 50 draws a series, as far as the limit allows, or the store's number if larger.
    """
    origin = forecast_origin(store, as_of, draws=draws, seed=seed)
    names = np.array(origin.state.member_names, dtype=object)
    if draws is None:
        count = max(origin.config.draws, min(_DRAWS_PER_SERIES * len(names), MAX_DRAWN_VALUES // len(names)))
    else:
        count = origin.config.draws
    check_draws(count, len(names), 1)
    if count <= len(names):
        raise InputError(
            f"{count:,} draws give a singular covariance of {len(names):,} series. Ask for more."
        )
    return xr.DataArray(
        clipped_covariance(_batches(origin, count)),
        dims=("series", "other_series"),
        coords={"series": names, "other_series": names, "time": origin.state.time},
        name="covariance",
        attrs={"long_name": "covariance of the next day's log-returns", "units": "1", "draws": count},
    )


def forecast_origin(store: StorePath, as_of: Day | None, **settings: int | None) -> Snapshot:
    """The close to draw from, with the settings that are not None in place of the store's."""
    with threadpool_limits(1):
        origin = snapshot(store, as_of)
    state = origin.state
    if not state.history.listed[state.layout.members].any():
        raise InputError(
            f"on {day_of(state.time)} every series is delisted or warming up: nothing to forecast. "
            "Choose an earlier day."
        )
    given = {name: value for name, value in settings.items() if value is not None}
    return origin._replace(config=changed(origin.config, **given))


def paths_from(origin: Snapshot) -> Singles:
    """(horizon, m, draws), cut short where they run wild."""
    state, config, _, engine = origin
    check_draws(config.draws, len(state.series), config.horizon)
    with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
        paths = draw_paths(state, origin.spec, engine, config.horizon, config.draws)
    return paths[: longest_horizon(paths, usable_cores())]


def check_horizon(origin: Snapshot, longest: int, subject: str = "the forecast paths") -> None:
    if longest < origin.config.horizon:
        raise InputError(
            f"horizon {origin.config.horizon}: from the close of {day_of(origin.state.time)} {subject} "
            "run wild before then, and extreme draws would swamp the figures. "
            f"The longest horizon that holds is {longest}. Ask for that or less."
        )


def _batches(origin: Snapshot, count: int) -> Iterator[Singles]:
    """BLAS is held to one thread only while drawing: the products of the draws may use every core."""
    with threadpool_limits(1):
        task = forecast_task(origin.state, origin.spec, horizon=1)
    for start in range(0, count, _BATCH):
        with threadpool_limits(1):
            paths = origin.engine.forecast(
                origin.state.layout.plan, task, range(count)[start : start + _BATCH]
            )
        yield paths[0]
