"""Joint forecast paths from a store."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.io.root import StorePath
from sgdlm.limits import check_draws
from sgdlm.pipeline.forecasting import draw_paths
from sgdlm.pipeline.replay import Day, snapshot
from sgdlm.pipeline.settings import changed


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
    """
    given = {
        name: value
        for name, value in {"horizon": horizon, "draws": draws, "seed": seed}.items()
        if value is not None
    }
    with threadpool_limits(1):
        state, structure, config, engine = snapshot(store, as_of)
        config = changed(config, **given)
        check_draws(config.draws, len(state.series), config.horizon)
        paths = draw_paths(state, structure, config, engine, config.horizon)
    return xr.DataArray(
        paths.transpose(2, 0, 1),
        dims=("draw", "horizon", "series"),
        coords={
            "horizon": np.arange(1, config.horizon + 1),
            "series": np.array(state.member_names, dtype=object),
            "time": state.time,
        },
        name="log_return",
        attrs={"long_name": "simulated log-return", "units": "1"},
    )
