"""The risk of portfolios, from a store."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import xarray as xr

from sgdlm.arguments import Client, Whole, checked
from sgdlm.config import Device
from sgdlm.engines.drawing import Analysis, DrawingEngine
from sgdlm.engines.samples.request import HeldPortfolios, Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.errors import InputError, NumericalError, warn
from sgdlm.filter.paths import target_times
from sgdlm.filter.state import State
from sgdlm.forecasts.horizons import longest_holding, longest_horizon
from sgdlm.forecasts.probabilities import HOLDING_PERIODS
from sgdlm.forecasts.risk import risk_figures
from sgdlm.inputs.days import Day
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.portfolios import Portfolios, Weights, as_portfolios
from sgdlm.model.arrays import Floats, Integers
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
from sgdlm.runs.replay import Snapshot
from sgdlm.wording import OVERFLOW, listing

_PERCENT_SIZE = 0.3
_GROUP_VALUES = 2**25  # of working memory: each portfolio's returns, and the sums behind its contributions
_SUMS_PER_HOLDING = 100  # for each day, as exact parts


@checked
def risk(
    store: Forecasts,
    weights: Weights,
    *,
    given: Given | None = None,
    horizon: Whole | None = None,
    as_of: Day | None = None,
    draws: Whole | None = None,
    seed: Whole | None = None,
    device: Device | None = None,
    threads: Whole | None = None,
    workers: Whole | None = None,
    scheduler: str | None = None,
    cluster_timeout: float | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """Estimate the value at risk and expected shortfall of portfolios.

    Parameters
    ----------
    store : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    weights : mapping, pandas.Series, table or path
        Each series' share of the capital, such as {"AAPL": 0.6, "GE": 0.4}. For several portfolios, give
        a mapping of those, or a table or CSV file with a column for each.
    given : mapping or pandas.Series, optional
        A scenario for the first day, as for `simulate`.
    horizon, draws, seed : int, optional
        The longest holding period in days, and the paths' number and seed. The defaults are the store's.
    as_of : date or str, optional
        The close to forecast from. The default is the store's last.
    device, threads, workers, scheduler, cluster_timeout, client : optional
        Where the draws are made: the settings of these names, or a Dask client as for `run`.

    Returns
    -------
    xarray.Dataset
        `value_at_risk` and `expected_shortfall` (portfolio, horizon, probability), as fractions of the
        capital with losses positive; the return's `mean`, `sd` and `return_quantile`; each position's
        `*_contribution`; and Monte Carlo `*_error`. `target_time` is the day on which a horizon ends.

    Raises
    ------
    InputError
        If a holding has no forecast, or paths explode. The message names the longest usable horizon.

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> risk = sgdlm.risk(forecasts, {"SIM01_001": 0.6, "SIM01_002": 0.4})
    >>> round(risk.value_at_risk.sel(horizon=1, probability=0.05).item(), 2)
    0.02
    """
    portfolios = as_portfolios(weights)
    hardware = Hardware(device, threads, workers, scheduler, cluster_timeout, client)
    origin = forecast_origin(store, as_of, hardware, horizon=horizon, draws=draws, seed=seed)
    return risk_from(origin, portfolios, given, hardware)


def _check_units(origin: Snapshot) -> None:
    """Refuse what looks like percentages. A run takes any scale, but only real log-returns compound."""
    sizes = abs(origin.state.history.returns)
    sizes = sizes[sizes > 0]
    if origin.config.percent is None and sizes.size and (size := np.median(sizes)) > _PERCENT_SIZE:
        raise InputError(
            f"a typical log-return in this store is {size:.2g}, so they look like percentages, and its "
            "losses would be nonsense. Run into a new store with --percent, or set percent = false if they "
            "are not."
        )


def risk_from(
    origin: Snapshot, portfolios: Portfolios, given: Given | None, hardware: Hardware
) -> xr.Dataset:
    origin.state.values.kind.require("risk")
    _check_units(origin)
    _check_holdings(portfolios, origin.state)
    members = np.array(origin.state.member_names, dtype=object)
    table = xr.DataArray(
        [[holdings.get(name, 0.0) for name in members] for holdings in portfolios.values()],
        {"portfolio": np.array(list(portfolios), dtype=object), "series": members},
    )
    request, attrs = under_scenario(request_from(origin), origin, given, hardware.threads)
    with hardware.engine() as engine:
        figures = _while_paths_hold(request, table.values, engine)
    for name in ("value_at_risk_error", "expected_shortfall_error") if attrs else ():
        figures[name].values *= np.sqrt(origin.config.draws / attrs["ess"])
    figures = figures.assign(weight=table.assign_attrs(long_name="weight", units="1"))
    is_open = request.task.is_open
    free = is_open & (np.arange(len(is_open)) >= bool(attrs))[:, None]  # A scenario may pin the first day.
    waiting = np.logical_or.accumulate(free)[None] < (table.values != 0)[:, None]
    _check_compounding(origin, figures, waiting.any(axis=2).sum(axis=1))
    _warn_if_closed(origin, list(compress(portfolios, (table.values != 0) @ is_open.any(axis=0) == 0)))
    _warn_of_gaps(origin.state, table.values)
    held = figures.isel(series=table.values.any(axis=0))
    return held.assign_coords(dates_of(origin)).assign_attrs(draws=origin.config.draws, **attrs)


def _while_paths_hold(request: Request, weights: Floats, engine: DrawingEngine) -> xr.Dataset:
    """Work out the figures as far as the paths hold. That is judged on the first draws alone."""
    task, given = request.task, bool(request.task.given)
    if len(request.draws) <= PILOT_DRAWS:
        return _in_groups(request, weights, partial(_judged_figures, given=given), engine)
    days = engine.analyse(
        replace(request, draws=request.draws[:PILOT_DRAWS]), partial(longest_horizon, given=given)
    )
    shorter = replace(task, horizon=days, closed=~task.is_open[:days])
    return _in_groups(replace(request, task=shorter, keep_paths=False), weights, risk_figures, engine)


def _in_groups(
    request: Request, weights: Floats, analysis: Analysis[xr.Dataset], engine: DrawingEngine
) -> xr.Dataset:
    """Analyse some portfolios at a time, to bound the memory. Every group gets the same draws."""
    days = tuple(range(1, request.task.horizon + 1))
    daily_values = _SUMS_PER_HOLDING * np.count_nonzero(weights, axis=1) + PILOT_DRAWS
    group = np.cumsum(len(days) * daily_values) // _GROUP_VALUES
    parts = np.split(weights, np.flatnonzero(np.diff(group)) + 1)
    figures = [engine.analyse(replace(request, books=HeldPortfolios(part, days)), analysis) for part in parts]
    return xr.concat(figures, "portfolio")


def _judged_figures(sample: Sample, given: bool) -> xr.Dataset:
    return risk_figures(sample).isel(horizon=slice(longest_horizon(sample, given)))


def _warn_if_closed(origin: Snapshot, portfolios: list[str]) -> None:
    if portfolios:
        last = day_of(target_times(origin.state, origin.spec, origin.config.horizon)[-1])
        warn(
            f"no holding of {listing(portfolios)} trades until after {last}, so the risk until then is zero. "
            "Ask for a longer horizon."
        )


def _warn_of_gaps(state: State, weights: Floats) -> None:
    missed = state.history.trading.missed[state.layout.members]
    if halted := list(compress(state.member_names, ((weights != 0) & (missed > 0)).any(axis=0).tolist())):
        warn(
            f"{listing(halted)} did not trade on {day_of(state.time)}. The figures are of the "
            f"{state.history.spacing.row_name}s ahead, and leave out the move since the last price."
        )


def _check_compounding(origin: Snapshot, figures: xr.Dataset, waiting: Integers) -> None:
    """Refuse a horizon that runs wild. `waiting` counts each portfolio's days until all holdings trade."""
    finite = int(np.logical_and.accumulate(np.isfinite(figures["sd"].values).all(axis=0)).sum())
    if not finite:
        raise NumericalError(OVERFLOW)
    figures = figures.isel(horizon=slice(finite))
    # With factors the tails are tapered, so a month's compounded moments are real however skewed they are.
    trusted = min(max(HOLDING_PERIODS), finite) if origin.config.factors else 1
    longest = list(map(longest_holding, figures["sd"].values, figures["return_quantile"].values, waiting))
    if (days := max(min(longest), trusted)) < finite:
        wildest = figures["portfolio"].values[np.argmin(longest)]
        check_horizon(origin, days, f"the compounded returns of {wildest!r}")
    check_horizon(origin, finite)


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
