"""What a store holds: every variable's dimensions, type, fill and meaning, declared once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.inputs.status import Status

FORMAT_VERSION = 2


# Besides time, only these dimensions may gain labels from one commit to the next.
GROWING = ("series", "node", "slot")
# And only these may change theirs.
RELABELLED = ("series", "node")

FORECASTS_OF = "forecasts_of"  # the attribute that a store of levels has
TOTAL = "(total)"
LEVEL_VARIABLES = ("sum_mean", "sum_sd", "sum_quantile", "total_count", "naive_forecast", "naive_error")

Row = dict[str, Any]
"""One day: "time", and a value for each variable without its time axis."""


@dataclass(frozen=True)
class Variable:
    """One array of the store. Text has dtype "object"; a chunk length of None spans the dimension."""

    dims: tuple[str, ...]
    chunks: tuple[int | None, ...]
    dtype: str
    long_name: str
    units: str = "1"
    fill: Any = np.nan
    extra_attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def holds_times(self) -> bool:
        return self.dtype == "datetime64[ns]"

    @property
    def attrs(self) -> dict[str, Any]:
        # xarray keeps the units of time in the encoding, and refuses to save a Dataset that has them twice.
        units = {} if self.holds_times else {"units": self.units}
        return {"long_name": self.long_name, **units, **self.extra_attrs}


# Dimensions and chunks. A night rewrites one file per chunk of series, and reading one series decodes
# its whole chunk: so the more values a series has in a day, the fewer series share a chunk.
_DAILY = ("time",), (1024,)
_PANEL = ("time", "series"), (64, 512)
_FORECAST = ("time", "horizon", "series"), (64, None, 256)
_QUANTILES = ("time", "horizon", "series", "probability"), (64, None, 64, None)
_TARGETS = ("time", "horizon"), (1024, None)
_SLOTS = ("time", "series", "slot"), (64, 128, 16)
_PREDICTORS = ("time", "series", "predictor"), (64, 128, None)
_PORTFOLIOS = ("time", "portfolio"), (256, None)
_LOSSES = ("time", "portfolio", "probability"), (256, None, None)
_HELD = ("time", "portfolio", "holding_period"), (256, None, None)
_HELD_LOSSES = ("time", "portfolio", "holding_period", "probability"), (256, None, None, None)
_MARKET_HELD = ("time", "holding_period"), (1024, None)
_MARKET_HELD_LOSSES = ("time", "holding_period", "probability"), (256, None, None)
_SUMS = ("time", "horizon", "portfolio"), (256, None, None)
_SUM_QUANTILES = ("time", "horizon", "portfolio", "probability"), (64, None, None, None)

_FLAGS = {
    "flag_masks": [flag.value for flag in Status],
    "flag_meanings": " ".join(name.lower() for name in Status.__members__),
}

VARIABLES: Mapping[str, Variable] = {
    "observed": Variable(*_PANEL, "float64", "observed log-return"),
    "forecast_mean": Variable(*_FORECAST, "float32", "forecast mean of the log-return"),
    "forecast_sd": Variable(*_FORECAST, "float32", "forecast standard deviation of the log-return"),
    "forecast_quantile": Variable(*_QUANTILES, "float32", "forecast quantile of the log-return"),
    "cumulative_quantile": Variable(
        *_QUANTILES, "float32", "forecast quantile of the log-returns' sum up to the horizon"
    ),
    "pit": Variable(*_PANEL, "float32", "predictive probability of a value below the one observed"),
    "market_pit": Variable(*_DAILY, "float32", "predictive probability of a lower equal-weighted average"),
    "log_score": Variable(*_DAILY, "float64", "joint one-step log predictive density", "nat"),
    "observed_count": Variable(*_DAILY, "int32", "number of series in the log score", fill=0),
    "status": Variable(*_PANEL, "uint16", "status flags", fill=Status.NOT_LISTED.value, extra_attrs=_FLAGS),
    "min_variance_weight": Variable(*_PANEL, "float32", "weight in the next minimum-variance portfolio"),
    "ess": Variable(*_DAILY, "float64", "effective size of the importance sample"),
    "entropy": Variable(*_DAILY, "float64", "entropy of the importance weights relative to uniform", "nat"),
    "sign_flips": Variable(*_DAILY, "float64", "share of draws whose determinant has the other sign"),
    "recoupling": Variable(*_DAILY, "object", "recoupling method that served", fill=""),
    "coefficient": Variable(*_SLOTS, "float32", "posterior mean of the parent's coefficient"),
    "parent": Variable(*_SLOTS, "int32", "index of the parent in node; -1 for an empty slot", fill=-1),
    "predictor_value": Variable(*_PREDICTORS, "float64", "value of the predictor known at the close"),
    "value_at_risk": Variable(*_LOSSES, "float64", "next day's loss that is exceeded with this probability"),
    "portfolio_return": Variable(*_PORTFOLIOS, "float64", "observed simple return of the portfolio"),
    "holding_value_at_risk": Variable(
        *_HELD_LOSSES, "float64", "loss over the coming holding period that is exceeded with this probability"
    ),
    "holding_return": Variable(*_HELD, "float64", "simple return over the holding period that ends today"),
    "market_holding_value_at_risk": Variable(
        *_MARKET_HELD_LOSSES, "float64", "equal-weighted portfolio's value at risk over the holding period"
    ),
    "market_holding_return": Variable(
        *_MARKET_HELD, "float64", "equal-weighted portfolio's return over the holding period that ends today"
    ),
    "sum_mean": Variable(*_SUMS, "float32", "forecast mean of the weighted sum"),
    "sum_sd": Variable(*_SUMS, "float32", "forecast standard deviation of the weighted sum"),
    "sum_quantile": Variable(*_SUM_QUANTILES, "float32", "forecast quantile of the weighted sum"),
    "total_count": Variable(*_DAILY, "int32", "number of series in the total", fill=0),
    "naive_forecast": Variable(*_FORECAST, "float32", "last value at the same place in the shortest season"),
    "naive_error": Variable(*_PANEL, "float32", "mean absolute error of the naive forecast so far"),
    "target_time": Variable(
        *_TARGETS, "datetime64[ns]", "trading day that the forecast is for", fill=np.datetime64("NaT", "ns")
    ),
}

COORDINATES: Mapping[str, Variable] = {
    "time": Variable(("time",), (4096,), "datetime64[ns]", "day of the close", fill=0),
    "series": Variable(("series",), (4096,), "object", "series", fill=""),
    "node": Variable(("node",), (4096,), "object", "series or aggregate that can be a parent", fill=""),
    "slot": Variable(("slot",), (256,), "int64", "place in the list of parents", fill=-1),
    "horizon": Variable(("horizon",), (None,), "int64", "trading days ahead", fill=0),
    "probability": Variable(("probability",), (None,), "float64", "probability below the quantile"),
    "predictor": Variable(("predictor",), (None,), "object", "predictor", fill=""),
    "portfolio": Variable(("portfolio",), (None,), "object", "portfolio", fill=""),
    "holding_period": Variable(("holding_period",), (None,), "int64", "trading days held", fill=0),
}
DECLARED = {**COORDINATES, **VARIABLES}


def as_dataset(
    rows: Sequence[Row], names: Sequence[str], coords: Mapping[str, Sequence], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Stack days into the variables `names`, padding whatever a day lacks with the variable's fill."""
    labels = {**coords, "time": [row["time"] for row in rows], "probability": PROBABILITIES}
    used = {"time"}.union(*(VARIABLES[name].dims for name in names))
    if "parent" in names:
        used.add("node")
    sizes = {dim: len(labels[dim]) for dim in used}
    dataset = xr.Dataset(
        {name: _stack(name, rows, sizes) for name in names},
        {dim: _coordinate(dim, labels[dim]) for dim in COORDINATES if dim in used},
        {**attrs, "format_version": FORMAT_VERSION, "sgdlm_version": _package_version()},
    )
    for variable in dataset.variables.values() if FORECASTS_OF in attrs else ():
        variable.attrs = _in_levels(variable.attrs)
    return dataset


def holds_levels(store: xr.Dataset) -> bool:
    return "naive_error" in store or FORECASTS_OF in store.attrs


def _in_levels(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The data's units are not known."""
    name = attrs["long_name"].replace("log-return", "value").replace("equal-weighted average", "total")
    name = name.replace("trading days", "rows").replace("trading day", "day")
    unitless = not name.startswith(("observed", "forecast", "last value", "mean absolute"))
    return {key: value for key, value in attrs.items() if unitless or key != "units"} | {"long_name": name}


def leading(shape: Sequence[int]) -> tuple[slice, ...]:
    """The index of the corner that an array of this shape takes up in a larger one."""
    return tuple(slice(size) for size in shape)


def _stack(name: str, rows: Sequence[Row], sizes: Mapping[str, int]) -> xr.Variable:
    variable = VARIABLES[name]
    values = np.empty([sizes[dim] for dim in variable.dims], variable.dtype)
    shape = values.shape[1:]
    for day, row in enumerate(rows):
        if name not in row:
            values[day] = variable.fill
        elif (value := np.asarray(row[name])).shape == shape:
            values[day] = value if shape else value.item()
        elif value.ndim == len(shape) and np.less_equal(value.shape, shape).all():
            values[day] = variable.fill
            values[day][leading(value.shape)] = value
        else:
            raise ValueError(f"{name} on {row['time']}: shape {value.shape} does not fit {shape}")
    return xr.Variable(variable.dims, values, variable.attrs)


def _coordinate(dim: str, labels: Sequence) -> xr.Variable:
    variable = COORDINATES[dim]
    if variable.dtype == "object":
        labels = [str(label) for label in labels]
    return xr.Variable(variable.dims, np.array(labels, variable.dtype), variable.attrs)


@cache
def _package_version() -> str:
    return version("sgdlm")
