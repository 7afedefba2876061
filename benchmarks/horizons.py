"""The default model's risk beyond one day, from every close of the last 60% of the days."""

from collections.abc import Iterator
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.common import (
    TRAINING_DAYS,
    WARM_UP_DAYS,
    Day,
    Options,
    draw_paths,
    load_returns,
    print_header,
    print_row,
)
from sgdlm.engines.base import Engine
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.local import local_engine
from sgdlm.engines.samples.request import HeldPortfolios
from sgdlm.engines.samples.sample import Sample
from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.filter.day import filter_day
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts import summaries
from sgdlm.forecasts.horizons import longest_holding, longest_horizon
from sgdlm.forecasts.risk import risk_figures
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.quotes import Quotes
from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.runs.specification import specify

PERIODS, HALF_YEAR, DRAWS, MANY_DRAWS = (10, 20), 126, 512, 10_000
STORM = "2008-10-13"


def _books(series: int) -> dict[str, Floats]:
    """(books, series) weights of each kind."""
    rng = np.random.default_rng(0)
    ranks = rng.permuted(np.tile(np.arange(series), (20, 1)), axis=1)
    return {
        "Equal weights": np.full((1, series), 1 / series),
        "Long 20 stocks": (ranks < 20) / 20,
        "Long 20, short 20": (1.0 * (ranks < 20) - (ranks >= series - 20)) / 20,
        "Single stocks": np.eye(series),
    }


def _closes(options: Options, engine: Engine) -> Iterator[tuple[int, State, Spec]]:
    returns = load_returns(options.prices)
    day, first = Day.prepare(returns, WARM_UP_DAYS - 1, recouple="analytic"), TRAINING_DAYS + WARM_UP_DAYS - 1
    state, spec = day.state, specify(day.config)
    for row, close in enumerate(Panel.of(Quotes(returns)).days(slice(first, None)), first):
        state, _ = filter_day(state, close, spec, engine)
        yield row, state, spec


def _exceeded(paths: Floats, outcomes: Floats, books: dict[str, Floats]) -> Floats:
    """(kinds, periods): the share of books that lost more than their 1% value at risk."""
    shares = np.full((len(books), len(PERIODS)), np.nan)
    for column, days in enumerate(PERIODS):
        if len(outcomes) >= days:
            drawn, real = np.expm1(paths[:days].sum(axis=0)), np.expm1(outcomes[:days].sum(axis=0))
            for row, weights in enumerate(books.values()):
                limits = np.quantile(weights @ drawn, 0.01, axis=1, method="weibull")
                shares[row, column] = np.mean(weights @ real < limits)
    return shares


def _held(state: State, spec: Spec, engine: Engine, weight: float, days: int, draws: int) -> Sample:
    """Of a book with that weight in all, spread equally."""
    paths = draw_paths(state, spec, engine, days, draws)
    weights = np.full((1, paths.shape[1]), weight / paths.shape[1])
    return sample_of(paths, HeldPortfolios(weights, tuple(range(1, days + 1))))


def _half_year(state: State, spec: Spec, engine: Engine) -> tuple[float, float, int]:
    """The market's deviation for a day, that for half a year over the root of time, and days that hold."""
    sample = _held(state, spec, engine, 1, HALF_YEAR, 4 * DRAWS)
    figures = risk_figures(sample).isel(portfolio=0)
    sd, quantiles = figures["sd"].values, figures["return_quantile"].values
    longest = min(longest_horizon(sample), longest_holding(sd, quantiles))
    return sd[0], sd[-1] / sd[0] / HALF_YEAR**0.5, longest


def _shortfalls(state: State, spec: Spec, engine: Engine) -> dict[str, float]:
    """Ten days' 1% shortfall of a short position in all series, with each bound doubled in turn."""

    def shortfall(state: State, spec: Spec) -> float:
        figures = risk_figures(_held(state, spec, engine, -1, 10, MANY_DRAWS))
        return figures["expected_shortfall"].sel(horizon=10, probability=0.01).item()

    found, factors = {"None": shortfall(state, spec)}, state.part(FactorState)
    with patch.object(summaries, "_CLIP_WIDTHS", 2 * summaries._CLIP_WIDTHS):
        found["Clipping of moments"] = shortfall(state, spec)
    found["Taper"] = shortfall(state.with_part(factors._replace(taper=2 * factors.taper)), spec)
    looser = Constants(largest_surprise=2 * Constants().largest_surprise)
    components = [replace(c, constants=looser) if hasattr(c, "constants") else c for c in spec.components]
    found["Largest surprise"] = shortfall(state, replace(spec, components=tuple(components)))
    return found


def main(options: Options) -> None:
    returns, engine = load_returns(options.prices).to_pandas(), local_engine(options.device, None)
    quarter_ends = returns.index.to_series().groupby(returns.index.to_period("Q")).max()[:-1]
    books, exceeded, withheld, quarters, shortfalls = _books(returns.shape[1]), [], 0, {}, {}
    for row, state, spec in _closes(options, engine):
        paths, day = draw_paths(state, spec, engine, max(PERIODS), DRAWS), returns.index[row]
        exceeded.append(_exceeded(paths, returns.values[row + 1 :], books))
        withheld += longest_horizon(sample_of(paths, threads=2)) < len(paths)
        if (quarter_ends == day).any():
            quarters[day] = _half_year(state, spec, engine)
        if day == pd.Timestamp(STORM):
            shortfalls = _shortfalls(state, spec, engine)

    print_header("1% value at risk exceeded", *(f"{days} days" for days in PERIODS))
    for kind, shares in zip(books, np.nanmean(exceeded, axis=0), strict=True):
        print_row(kind, *(f"{share:.2%}" for share in shares))
    print(f"\nPaths ran wild within {max(PERIODS)} days from {withheld} of {len(exceeded):,} closes.")
    print_header(
        "Close", "Deviation for a day", f"For {HALF_YEAR} days, over the root of time", "Days that hold"
    )
    for day, (sd, ratio, longest) in sorted(quarters.items(), key=lambda item: item[1]):
        print_row(day.date(), f"{sd:.2%}", f"{ratio:.2f}", longest)
    print_header("Bound doubled", f"Short book's shortfall from {STORM}")
    for bound, value in shortfalls.items():
        print_row(bound, f"{value:.1%}")
