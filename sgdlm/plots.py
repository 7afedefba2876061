"""Plots of forecasts. To plot part of the history, pass `dataset.sel(time=slice(first, last))`."""

from sgdlm.report.plots.effects import counterfactual
from sgdlm.report.plots.forecasts import (
    calibration,
    cumulative_log_score,
    entropy,
    fan_chart,
    pit_histogram,
    sample_size,
    trend,
    volatility,
)
from sgdlm.report.plots.graph import parent_graph

__all__ = [
    "calibration",
    "counterfactual",
    "cumulative_log_score",
    "entropy",
    "fan_chart",
    "parent_graph",
    "pit_histogram",
    "sample_size",
    "trend",
    "volatility",
]
