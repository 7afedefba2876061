"""Turn weights, in any of the forms in which users keep them, into plain numbers by name."""

from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from math import isfinite
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sgdlm.arguments import ArrowTable, Unchecked
from sgdlm.errors import InputError
from sgdlm.inputs.cells import read_table, wrong_header
from sgdlm.inputs.reading.names import IDS, key
from sgdlm.inputs.reading.objects import as_pandas
from sgdlm.model.arrays import Floats

Labelled: TypeAlias = Unchecked[Mapping[Any, float] | pd.Series | xr.DataArray]
Weights: TypeAlias = Unchecked[
    Labelled | Mapping[Any, Labelled] | pd.DataFrame | ArrowTable | str | PathLike[str]
]
Portfolios = dict[str, dict[str, float]]

_UNNAMED = "portfolio"


def as_portfolios(weights: Weights) -> Portfolios:
    """Return each portfolio's weights. A table has a row for each series and a column for each portfolio."""
    if isinstance(weights, str | PathLike):
        portfolios = _read(Path(weights))
    else:
        portfolios = {}
        for name, holdings in _named(weights):
            if str(name) in portfolios:
                raise InputError(f"weights: portfolio {name} is repeated. Keep one of them.")
            portfolios[str(name)] = as_numbers(holdings, f"weights of {name}")
    if not portfolios:
        raise InputError("weights: there are none. Give at least one series and its weight.")
    for name, holdings in portfolios.items():
        if not any(holdings.values()):
            raise InputError(f"weights of {name}: it holds nothing. Give a weight that is not zero.")
    return portfolios


def as_numbers(values: Labelled, place: str, only: Container[str] | None = None) -> dict[str, float]:
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series()
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{place}: each number needs a series' name. Pass a mapping or a pandas Series.")
    numbers: dict[str, float] = {}
    for name, value in values.items():
        if only is None or str(name) in only:
            _add(numbers, str(name), value, place)
    return numbers


def weights_of(portfolios: Portfolios, names: Sequence[str]) -> Floats:
    """Return the weights as (portfolios, names), with the portfolios sorted as in a store."""
    rows = [[portfolios[each].get(name, 0.0) for name in names] for each in sorted(portfolios)]
    return np.array(rows, dtype=float).reshape(len(portfolios), len(names))


def unvalued_holdings(portfolios: Portfolios, valued: Iterable[str]) -> set[str]:
    """Return the series that are held but not among the `valued` ones."""
    held = {name for holdings in portfolios.values() for name, weight in holdings.items() if weight}
    return held - set(valued)


def _named(weights: Any) -> list[tuple[Any, Any]]:
    if isinstance(weights := as_pandas(weights), pd.DataFrame) and isinstance(weights.index, pd.RangeIndex):
        # The names are in a column, as in a file.
        keys = {key(str(heading)): heading for heading in weights}
        if (label := next((keys[each] for each in IDS if each in keys), None)) is not None:
            weights = weights.set_index(label)
            if "weight" in keys:
                portfolios = weights[keys["portfolio"]] if "portfolio" in keys else None
                return _by_portfolio(weights[keys["weight"]], portfolios)
    if isinstance(weights, xr.DataArray) and weights.ndim == 2 and "series" in weights.dims:
        weights = weights.transpose("series", ...).to_pandas()
    nested = isinstance(weights, Mapping) and all(
        isinstance(part, Mapping | pd.Series | xr.DataArray) and getattr(part, "ndim", 1)
        for part in weights.values()
    )
    return list(weights.items()) if nested or isinstance(weights, pd.DataFrame) else [(_UNNAMED, weights)]


def _by_portfolio(weights: pd.Series, portfolios: pd.Series | None) -> list[tuple[Any, Any]]:
    if portfolios is None:
        return [(_UNNAMED, weights)]
    if len(unowned := weights.index[portfolios.isna()]):  # Grouping would drop those positions.
        raise InputError(f"weights: {unowned[0]} has no portfolio. Fill in its name.")
    return list(weights.groupby(portfolios.to_numpy(), sort=False))


def _add(numbers: dict[str, float], name: str, value: Any, place: str) -> None:
    if name in numbers:
        raise InputError(f"{place}: {name} is repeated. Keep one of them.")
    with suppress(TypeError, ValueError):
        if isfinite(number := float(value)):
            numbers[name] = number
            return
    raise InputError(f"{place}: {name} has {value!r:.30}. Give a finite number, such as 0.25 or 0.")


def _read(path: Path) -> Portfolios:
    header, rows = read_table(path, by_series=True)
    header[0] = header[0] or "series"  # as pandas writes it
    if "series" not in header or len(header) < 2 or ("portfolio" in header and "weight" not in header):
        rule = "be series,weight, or portfolio,series,weight, or series and a column for each portfolio"
        raise wrong_header(path, header, rule)
    portfolios: Portfolios = {}
    for line, cells in rows:
        row, place = dict(zip(header, cells, strict=True)), f"{path}, line {line}"
        series = row.pop("series")
        if "weight" in row:
            row = {row.get("portfolio", _UNNAMED): row["weight"]}
        if not series or "" in row:
            raise InputError(f"{place}: a name is missing. Fill it in.")
        for name, cell in row.items():
            _add(portfolios.setdefault(name, {}), series, cell, place)
    return portfolios
