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
from sgdlm.filter.paths import target_times, task_for_days
from sgdlm.filter.state import State
from sgdlm.forecasts.book_days import steps_ahead
from sgdlm.forecasts.catch_up import unshown_gains
from sgdlm.forecasts.horizons import longest_holding, longest_horizon
from sgdlm.forecasts.probabilities import HOLDING_PERIODS
from sgdlm.forecasts.risk import risk_figures
from sgdlm.forecasts.suspensions import suspended_series
from sgdlm.inputs.days import Day
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.portfolios import Portfolios, Weights, as_portfolios
from sgdlm.inputs.screening import JUMP_SIZE, STALE_DAYS
from sgdlm.model.arrays import Floats, Integers
from sgdlm.queries.drawing import PILOT_DRAWS, Hardware, check_horizon, forecast_origin
from sgdlm.queries.scenarios import Given, as_values, under_scenario
from sgdlm.runs.origin import Forecasts
from sgdlm.runs.replay import Snapshot
from sgdlm.wording import OVERFLOW, listing

_PERCENT_SIZE = 0.3
_WEEK = 7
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
        A scenario for each portfolio's next trading day, as for `simulate`.
    horizon, draws, seed : int, optional
        The longest holding period, and the paths' number and seed. The defaults are the store's. A period
        counts the days on which any of the portfolio's holdings trades.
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
        If the portfolios trade on different days of the week, it has their dimension too.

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
    horizon = origin.config.horizon
    # A whole week shows whether the portfolios share their days, whichever day this is.
    ahead = steps_ahead(origin.state, origin.spec, table.values, max(horizon, _WEEK))
    if idle := list(compress(portfolios, ahead[:, 0] == 0)):
        raise InputError(
            f"weights of {listing(idle)}: no holding has lately traded on its usual days, so no day ahead "
            "has a forecast. Check their prices, or choose an earlier day."
        )
    steps = ahead[:, :horizon]
    # A scenario is for a portfolio's next trading day, so its paths leave out the rows before that.
    skipped = (steps[:, 0] - 1) * bool(as_values(given))
    parts = [
        _from_row(origin, table[skipped == rows], steps[skipped == rows], rows, given, hardware)
        for rows in np.unique(skipped).tolist()
    ]
    # Of several days' scenarios, the result describes the least likely.
    least_likely = min(parts, key=lambda part: part.attrs.get("given_probability", 1))
    figures = xr.concat(parts, "portfolio").sel(portfolio=table["portfolio"]) if parts[1:] else parts[0]
    _warn_of_prices(origin, table.values)
    times = target_times(origin.state, origin.spec, int(steps.max()))[steps - 1]
    dates = ("horizon", times[0]) if (ahead == ahead[0]).all() else (("portfolio", "horizon"), times)
    held = figures.isel(series=table.values.any(axis=0)).assign_coords(
        time=origin.state.time, target_time=dates
    )
    return held.assign_attrs(least_likely.attrs)


def _from_row(
    origin: Snapshot,
    table: xr.DataArray,
    steps: Integers,
    skipped: int,
    given: Given | None,
    hardware: Hardware,
) -> xr.Dataset:
    """Work out the figures of the weights `table`, whose days lie `steps` (portfolio, horizon) rows ahead.

    The paths begin after `skipped` rows, on which none of the portfolios trades.
    """
    state, draws = origin.state, origin.config.draws
    task = task_for_days(state, origin.spec, target_times(state, origin.spec, int(steps.max()))[skipped:])
    request = Request(state.layout.plan, task, range(draws))
    request, attrs = under_scenario(request, origin, given, hardware.threads, skipped)
    steps = steps - skipped
    with hardware.engine() as engine:
        figures = _while_paths_hold(request, table.values, steps, engine)
    for name in ("value_at_risk_error", "expected_shortfall_error") if attrs else ():
        figures[name].values *= np.sqrt(draws / attrs["ess"])
    gains = unshown_gains(state, origin.spec, table.values)[:, None, None] * (not attrs)
    for name in ("value_at_risk", "expected_shortfall"):
        figures[name].values += gains.sum(axis=-1)
        figures[f"{name}_contribution"].values += gains
    figures = figures.assign(weight=table.assign_attrs(long_name="weight", units="1"))
    free = (
        task.is_open & (np.arange(task.horizon) >= bool(attrs))[:, None]
    )  # A scenario may pin the first day.
    waiting = (np.logical_or.accumulate(free)[None] < (table.values != 0)[:, None]).any(axis=2)
    _check_compounding(origin, figures, np.take_along_axis(waiting, steps - 1, axis=1).sum(axis=1))
    return figures.assign_attrs(draws=draws, **attrs)


def _while_paths_hold(
    request: Request, weights: Floats, steps: Integers, engine: DrawingEngine
) -> xr.Dataset:
    """Work out the figures as far as the paths hold. That is judged on the first draws alone."""
    task, given = request.task, bool(request.task.given)
    if len(request.draws) <= PILOT_DRAWS:
        return _in_groups(request, weights, steps, partial(_judged_figures, given=given), engine)
    rows = engine.analyse(
        replace(request, draws=request.draws[:PILOT_DRAWS]), partial(longest_horizon, given=given)
    )
    steps = steps[:, : _days_within(steps, rows)]
    shorter = replace(task, horizon=int(steps.max()), closed=~task.is_open[: steps.max()])
    return _in_groups(replace(request, task=shorter, keep_paths=False), weights, steps, risk_figures, engine)


def _in_groups(
    request: Request, weights: Floats, steps: Integers, analysis: Analysis[xr.Dataset], engine: DrawingEngine
) -> xr.Dataset:
    """Analyse some portfolios at a time, to bound the memory. Every group gets the same draws."""
    days = tuple(range(1, steps.shape[1] + 1))
    daily_values = _SUMS_PER_HOLDING * np.count_nonzero(weights, axis=1) + PILOT_DRAWS
    group = np.cumsum(len(days) * daily_values) // _GROUP_VALUES
    parts = np.split(np.arange(len(weights)), np.flatnonzero(np.diff(group)) + 1)
    books = (HeldPortfolios(weights[part], days, steps[part]) for part in parts)
    figures = [engine.analyse(replace(request, books=each), analysis) for each in books]
    return xr.concat(figures, "portfolio", join="inner")


def _judged_figures(sample: Sample, given: bool) -> xr.Dataset:
    days = _days_within(sample.books.ends, longest_horizon(sample, given))
    return risk_figures(sample).isel(horizon=slice(days))


def _days_within(steps: Integers, rows: int) -> int:
    """Count the days that every portfolio has within so many rows. The first always holds."""
    return max(int((steps <= rows).all(axis=0).sum()), 1)


def _warn_of_prices(origin: Snapshot, weights: Floats) -> None:
    """Name the holdings whose last prices are unusual, since the figures are only as good as those."""
    history, members = origin.state.history, origin.state.layout.members
    recent, trading, day = history.recent, history.trading, day_of(history.time)
    missing = (recent.absent > 0) | (trading.missed > 0)
    # When a whole market's prices freeze, its days look like holidays, and no run of zeros is counted.
    unmoved = history.time - np.fmax.reduce(trading.seen) >= np.timedelta64(_WEEK, "D")
    still = (recent.flat >= STALE_DAYS) | (unmoved & history.spacing.daily & ~missing)
    jumped = trading.move[1] > min(JUMP_SIZE, origin.spec.jump_limit)
    if doubts := origin.spec.shocks(origin.state).doubts:
        jumped[members] |= doubts.reversal != 0
    halt = origin.spec.quoting.longest_halt if origin.spec.quoting else np.inf
    pegged = recent.flat > halt
    # Only the default model estimates what a price has yet to do.
    backlog, doubt = ("estimate", "allow for each") if origin.spec.quoting else ("leave out", "ignore it")
    for flags, text in (
        (
            missing,
            f"did not trade on {day}, or the price is missing. The figures {backlog} the move since the "
            "last price.",
        ),
        (
            pegged,
            f"stood still for over {halt} days up to {day}. The figures take that for a peg. If trading is "
            "suspended, they leave out all that the price has yet to catch up.",
        ),
        (
            still & ~pegged,
            f"stood still for a week or more up to {day}. If the price is stale, the figures {backlog} "
            "what it has yet to catch up. Check the feed.",
        ),
        (
            jumped,
            f"jumped in the last move up to {day}. That may be real, a split or a bad price, and the figures "
            f"{doubt}. Check the price, and declare a split, a break or a fault with --events.",
        ),
    ):
        if names := list(
            compress(origin.state.member_names, (flags[members] & weights.any(axis=0)).tolist())
        ):
            warn(f"{listing(names)} {text}")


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
            advice = "Leave them out."
            if suspended_series(state).intersection(lacking):
                advice = (
                    "Some may yet come back, and leaving those out understates the risk. Supply their "
                    "prices, or give their weights to similar series."
                )
            raise InputError(
                f"weights of {portfolio}: no forecast on {day_of(state.time)} ({found}). {advice}"
            )
