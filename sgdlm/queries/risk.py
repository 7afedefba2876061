"""The risk of portfolios, from a store."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.analysis.horizons import longest_holding
from sgdlm.analysis.risk import risk_figures
from sgdlm.errors import InputError
from sgdlm.filter.state import State
from sgdlm.io.portfolios import Portfolios, Weights, as_portfolios
from sgdlm.io.root import StorePath
from sgdlm.io.schema import HOLDING_PERIODS
from sgdlm.queries.replay import Day
from sgdlm.queries.simulation import check_horizon, forecast_origin, paths_from
from sgdlm.universe.panel import day_of
from sgdlm.wording import listing


def risk(
    store: StorePath,
    weights: Weights,
    *,
    horizon: int | None = None,
    as_of: Day | None = None,
    draws: int | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Return distribution, value at risk and expected shortfall of portfolios held for 1 to `horizon` days.

    `weights` are shares of the capital at the store's last close, or at the close `as_of`: a mapping or
    Series by name, several of them in a mapping, DataFrame or DataArray, or a CSV file. Losses are positive
    fractions of the capital. What is not given is as in the store's settings. A horizon at which the paths,
    or a portfolio's returns, run wild is refused with the longest one that holds.
    """
    portfolios = as_portfolios(weights)
    origin = forecast_origin(store, as_of, horizon=horizon, draws=draws, seed=seed)
    _check_holdings(portfolios, origin.state)
    members = np.array(origin.state.member_names, dtype=object)
    table = xr.DataArray(
        [[holdings.get(name, 0.0) for name in members] for holdings in portfolios.values()],
        {"portfolio": np.array(list(portfolios), dtype=object), "series": members},
    )
    paths = paths_from(origin)
    # With factors the tails are tapered, so a month's compounded moments are real however skewed they are.
    trusted = min(max(HOLDING_PERIODS), len(paths)) if origin.config.factors else 1
    for_each = {
        name: max(longest_holding(paths, row), trusted)
        for name, row in zip(portfolios, table.values, strict=True)
    }
    wildest = min(for_each, key=for_each.__getitem__)
    if for_each[wildest] < len(paths):
        check_horizon(origin, for_each[wildest], f"the compounded returns of {wildest!r}")
    check_horizon(origin, len(paths))
    with threadpool_limits(1):
        figures = risk_figures(paths, table)
    held = figures.isel(series=table.values.any(axis=0))
    return held.assign_coords(time=origin.state.time).assign_attrs(draws=origin.config.draws)


def _check_holdings(portfolios: Portfolios, state: State) -> None:
    listed, members = dict(zip(state.series, state.history.listed, strict=True)), set(state.member_names)
    for portfolio, holdings in portfolios.items():
        lacking = [name for name, weight in holdings.items() if weight and name not in members]
        causes = {
            "unknown": [name for name in lacking if name not in listed],
            "delisted": [name for name in lacking if not listed.get(name, True)],
            "still warming up": [name for name in lacking if listed.get(name)],
        }
        if lacking:
            found = "; ".join(f"{cause}: {listing(names)}" for cause, names in causes.items() if names)
            raise InputError(
                f"weights of {portfolio}: no forecast on {day_of(state.time)} ({found}). Leave them out."
            )
