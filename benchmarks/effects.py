"""How often a counterfactual's 90% intervals hold the true effect."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

import sgdlm
from benchmarks.common import Options, load_returns, print_header, print_row
from benchmarks.levels import PANELS

KINDS = ("returns", "tied levels", "drifting levels", "seasonal levels")
_PANELS, _SERIES = 300, 12


def simulated(kind: str, before: int, after: int, seed: int) -> pd.DataFrame:
    """One factor. Tied levels keep their distance from it, and drifting ones are random walks about it."""
    generator, rows = np.random.default_rng(seed), before + after
    common = generator.standard_t(6, (rows, 1)) * generator.uniform(0.5, 1.5, _SERIES)
    own, names = generator.standard_t(6, (rows, _SERIES)), [f"S{j}" for j in range(_SERIES)]
    if kind == "returns":
        return pd.DataFrame(0.01 * (common + own), pd.bdate_range("2000-01-03", periods=rows), names)
    values = common.cumsum(axis=0) + (own.cumsum(axis=0) / 2 if kind == "drifting levels" else own)
    if kind == "seasonal levels":
        values += 10 * np.cos(2 * np.pi * (np.arange(rows)[:, None] / 12 + generator.random(_SERIES)))
        values += generator.normal(0, 0.2, values.shape).cumsum(axis=0)
    values = 100 * np.exp(values / 100)
    return pd.DataFrame(values, pd.date_range("1990-01-01", periods=rows, freq="MS"), names)


def known_effect(kind: str, before: int, after: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For two treated series, whether it is in the interval of the mean, and in those of the rows."""
    table, effect = simulated(kind, before, after, seed), 0.005 if kind == "returns" else 5.0
    table.iloc[before:, :2] += effect
    config = sgdlm.Config(values=None if kind == "returns" else "levels", draws=1000, seed=seed, threads=1)
    result = sgdlm.counterfactual(table, ["S0", "S1"], table.index[before], config, placebos=0)
    return holds(result["mean_effect_quantile"], effect), holds(result["effect_quantile"], effect)


def holds(quantiles: xr.DataArray, effect: float = 0.0) -> np.ndarray:
    low, high = (quantiles.sel(probability=each).values for each in (0.05, 0.95))
    return ((low <= effect) & (effect <= high))[~np.isnan(low)]


def _print(name: str, results: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    means, rows = map(np.concatenate, zip(*results, strict=True))
    print_row(name, len(means), f"{means.mean():.1%}", f"{rows.mean():.1%}")


def _placebos(
    table: pd.DataFrame, after: int, count: int, **settings: object
) -> tuple[np.ndarray, np.ndarray]:
    config = sgdlm.Config(draws=1000, **settings)
    result = sgdlm.counterfactual(table, table.columns[:1], table.index[-after], config, placebos=count)
    return holds(result["placebo_mean_effect_quantile"]), holds(result["placebo_effect_quantile"])


def main(options: Options) -> None:
    print_header("Data", "Series", "Mean effect inside", "Rows inside")
    for kind in KINDS:
        _print(f"Simulated {kind}", (known_effect(kind, 96, 24, seed) for seed in range(_PANELS)))
    returns = load_returns(options.prices).to_pandas()
    for year in ("2005", "2008") if options.prices else ():
        ends = (f"{year}-{month}" for month in ("03", "06", "09", "12"))
        _print(
            f"Stocks, each quarter of {year}",
            (_placebos(returns[:end], 63, 52, seed=i) for i, end in enumerate(ends)),
        )
    for name, panel in PANELS.items() if options.panels else ():
        _print(
            f"{name}, the last two years",
            [_placebos(panel.values(options.panels), 2 * panel.season, 100, values="levels")],
        )
