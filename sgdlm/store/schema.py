"""What a store holds: every variable's dimensions, type, fill and meaning, declared once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import DayRecord
from sgdlm.inputs.status import Status
from sgdlm.values.kinds import KINDS, RETURNS, Kind, Wording, kind_of

FORMAT_VERSION = 3

# Besides time, only these dimensions may gain labels from one commit to the next.
GROWING = ("series", "node", "slot")
# And only these may change theirs.
RELABELLED = ("series", "node")

_DATA = "the data's"  # stands for the units of the values


@dataclass(frozen=True)
class Variable:
    """One array of the store. Text has dtype "object"; a chunk length of None spans the dimension."""

    dims: tuple[str, ...]
    chunks: tuple[int | None, ...]
    dtype: str
    long_name: str  # with the fields of a `Wording` in braces
    units: str = "1"
    fill: Any = np.nan
    extra_attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def holds_times(self) -> bool:
        return self.dtype == "datetime64[ns]"

    def attrs(self, wording: Wording = RETURNS.wording) -> dict[str, Any]:
        units = wording.unit_attrs if self.units == _DATA else {"units": self.units}
        long_name = self.long_name.format(**wording._asdict())
        # xarray keeps the units of time in the encoding, and refuses to save a Dataset that has them twice.
        return {"long_name": long_name, **({} if self.holds_times else units), **self.extra_attrs}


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
    "observed": Variable(*_PANEL, "float64", "observed {noun}", _DATA),
    "forecast_mean": Variable(*_FORECAST, "float32", "forecast mean of the {noun}", _DATA),
    "forecast_sd": Variable(*_FORECAST, "float32", "forecast standard deviation of the {noun}", _DATA),
    "forecast_quantile": Variable(*_QUANTILES, "float32", "forecast quantile of the {noun}", _DATA),
    "cumulative_quantile": Variable(
        *_QUANTILES, "float32", "forecast quantile of the {noun}s' sum up to the horizon", _DATA
    ),
    "pit": Variable(*_PANEL, "float32", "predictive probability of a value below the one observed"),
    "market_pit": Variable(*_DAILY, "float32", "predictive probability of a lower {market}"),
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
    "holding_rows": Variable(*_HELD, "int32", "rows since that holding period began", fill=0),
    "market_holding_value_at_risk": Variable(
        *_MARKET_HELD_LOSSES, "float64", "equal-weighted portfolio's value at risk over the holding period"
    ),
    "market_holding_return": Variable(
        *_MARKET_HELD, "float64", "equal-weighted portfolio's return over the holding period that ends today"
    ),
    "market_holding_rows": Variable(*_MARKET_HELD, "int32", "rows since that holding period began", fill=0),
    "sum_mean": Variable(*_SUMS, "float32", "forecast mean of the weighted sum", _DATA),
    "sum_sd": Variable(*_SUMS, "float32", "forecast standard deviation of the weighted sum", _DATA),
    "sum_quantile": Variable(*_SUM_QUANTILES, "float32", "forecast quantile of the weighted sum", _DATA),
    "total_count": Variable(*_DAILY, "int32", "number of series in the total", fill=0),
    "naive_forecast": Variable(
        *_FORECAST, "float32", "last value at the same place in the shortest season", _DATA
    ),
    "naive_error": Variable(*_PANEL, "float32", "mean absolute error of the naive forecast so far", _DATA),
    "target_time": Variable(
        *_TARGETS, "datetime64[ns]", "{day} that the forecast is for", fill=np.datetime64("NaT", "ns")
    ),
}

# Where each variable's values lie in a `DayRecord`.
_FIELDS = {
    "observed": "observed.values",
    "forecast_mean": "forecast.series.mean",
    "forecast_sd": "forecast.series.sd",
    "forecast_quantile": "forecast.series.quantiles",
    "cumulative_quantile": "forecast.cumulative_quantiles",
    "pit": "scores.pit",
    "market_pit": "scores.market_pit",
    "log_score": "log_score",
    "observed_count": "scored_count",
    "status": "observed.status",
    "min_variance_weight": "forecast.min_variance_weights",
    "ess": "fit.ess",
    "entropy": "fit.entropy",
    "sign_flips": "fit.sign_flips",
    "recoupling": "fit.recoupling",
    "coefficient": "fit.coefficients",
    "parent": "fit.parents",
    "predictor_value": "observed.predictors",
    "value_at_risk": "forecast.value_at_risk.next_day",
    "portfolio_return": "scores.portfolio_returns",
    "holding_value_at_risk": "forecast.value_at_risk.held",
    "holding_return": "holding_returns.portfolios",
    "holding_rows": "holding_returns.rows",
    "market_holding_value_at_risk": "forecast.value_at_risk.market_held",
    "market_holding_return": "holding_returns.market",
    "market_holding_rows": "holding_returns.market_rows",
    "sum_mean": "forecast.sums.mean",
    "sum_sd": "forecast.sums.sd",
    "sum_quantile": "forecast.sums.quantiles",
    "total_count": "forecast.member_count",
    "naive_forecast": "forecast.naive.centre",
    "naive_error": "forecast.naive.error",
    "target_time": "target_times",
}

COORDINATES: Mapping[str, Variable] = {
    "time": Variable(("time",), (4096,), "datetime64[ns]", "day of the close", fill=0),
    "series": Variable(("series",), (4096,), "object", "series", fill=""),
    "node": Variable(("node",), (4096,), "object", "series or aggregate that can be a parent", fill=""),
    "slot": Variable(("slot",), (256,), "int64", "place in the list of parents", fill=-1),
    "horizon": Variable(("horizon",), (None,), "int64", "{steps} ahead", fill=0),
    "probability": Variable(("probability",), (None,), "float64", "probability below the quantile"),
    "predictor": Variable(("predictor",), (None,), "object", "predictor", fill=""),
    "portfolio": Variable(("portfolio",), (None,), "object", "portfolio", fill=""),
    "holding_period": Variable(("holding_period",), (None,), "int64", "trading days held", fill=0),
}
DECLARED = {**COORDINATES, **VARIABLES}


def as_dataset(
    records: Sequence[DayRecord],
    names: Sequence[str],
    coords: Mapping[str, Sequence],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Stack days into the variables `names`, padding whatever a day lacks with the variable's fill."""
    labels = {**coords, "time": [record.time for record in records], "probability": PROBABILITIES}
    used = {"time"}.union(*(VARIABLES[name].dims for name in names))
    if "parent" in names:
        used.add("node")
    sizes = {dim: len(labels[dim]) for dim in used}
    dataset = xr.Dataset(
        {name: (VARIABLES[name].dims, _stack(name, records, sizes)) for name in names},
        {dim: _coordinate(dim, labels[dim]) for dim in COORDINATES if dim in used},
        {**attrs, "format_version": FORMAT_VERSION, "sgdlm_version": _package_version()},
    )
    wording = kind_of(dataset).wording
    for name, variable in dataset.variables.items():
        variable.attrs = DECLARED[str(name)].attrs(wording)
    return dataset


def variables_of(kind: Kind, sizes: Mapping[str, int]) -> list[str]:
    """List what an SGDLM's store holds, given the `sizes` of the dimensions that its settings fix."""
    others = set().union(*(each.variables for each in KINDS)) - kind.variables
    others |= {"cumulative_quantile"} if sizes["horizon"] == 1 else set()
    return [
        name
        for name, variable in VARIABLES.items()
        if name not in others and all(sizes.get(dim, 1) for dim in variable.dims)
    ]


def leading(shape: Sequence[int]) -> tuple[slice, ...]:
    """The index of the corner that an array of this shape takes up in a larger one."""
    return tuple(slice(size) for size in shape)


def _stack(name: str, records: Sequence[DayRecord], sizes: Mapping[str, int]) -> np.ndarray:
    variable, found = VARIABLES[name], list[Any](records)
    for step in _FIELDS[name].split("."):
        found = [None if part is None else getattr(part, step) for part in found]
    values = np.empty([sizes[dim] for dim in variable.dims], variable.dtype)
    for day, value in enumerate(found):
        if value is None or values.ndim == 1 or value.shape == values.shape[1:]:
            values[day] = variable.fill if value is None else value
        else:
            values[day] = variable.fill
            values[day][leading(value.shape)] = value
    return values


def _coordinate(dim: str, labels: Sequence) -> xr.Variable:
    variable = COORDINATES[dim]
    if variable.dtype == "object":
        labels = [str(label) for label in labels]
    return xr.Variable(variable.dims, np.array(labels, variable.dtype))


@cache
def _package_version() -> str:
    return version("sgdlm")
