"""Scores as text, for `evaluate`, `study` and `demo`."""

import math
from typing import TYPE_CHECKING

from sgdlm.cli.console import print_table

if TYPE_CHECKING:
    import xarray as xr

# Heading, multiplier and decimals.
_SHOWN = {
    "log_score": ("Log score a day", 1, 2),
    "pinball_loss": ("Pinball loss, bp", 1e4, 3),
    "min_variance_volatility": ("Min-variance volatility, %", 100, 2),
}


def print_scores(scores: "xr.Dataset") -> None:
    print(f"Days scored: {scores['days'].item():,} ({scores.first_day} to {scores.last_day})")
    print(f"Log score a day: {scores['log_score'].item():,.2f}")
    print(f"Minimum-variance volatility, % a year: {percent(scores['min_variance_volatility'].item())}")
    print("\nOutcomes inside the centred forecast intervals, %")
    rows = [[f"Series, day {h}", *coverage_cells(scores.sel(horizon=h))] for h in scores["horizon"].values]
    market = ["Market, day 1", *map(percent, scores["market_coverage"].values)]
    print_table(["Interval", *coverage_headings(scores)], [*rows, market])


def coverage_headings(scores: "xr.Dataset") -> list[str]:
    return [*(f"{level:.0%}" for level in scores["level"].values), "Mean gap"]


def coverage_cells(scores: "xr.Dataset") -> list[str]:
    return [*map(percent, scores["coverage"].values), percent(scores["coverage_error"].item())]


def score_headings() -> list[str]:
    return [heading for heading, _, _ in _SHOWN.values()]


def score_cells(scores: "xr.Dataset") -> list[str]:
    return [_formatted(name, scores[name].item()) for name in _SHOWN]


def score_differences(comparison: "xr.Dataset") -> list[str]:
    difference, error = comparison["difference"].to_series(), comparison["standard_error"].to_series()
    return [f"{_formatted(name, difference[name], '+')} ± {_formatted(name, error[name])}" for name in _SHOWN]


def _formatted(score: str, value: float, sign: str = "") -> str:
    _, multiplier, decimals = _SHOWN[score]
    return figure(multiplier * value, f"{sign},.{decimals}f")


def percent(share: float) -> str:
    return figure(100 * share, ".1f")


def figure(value: float, form: str = ".3f") -> str:
    return "n/a" if math.isnan(value) else format(value, form)
