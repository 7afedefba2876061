"""Read the small tables that accompany the prices: parents, sectors and predictors."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sgdlm import limits
from sgdlm.errors import InputError, warn
from sgdlm.inputs.cells import number_in, read_table, wrong_header
from sgdlm.inputs.reading.dates import parse_other_dates
from sgdlm.inputs.reading.options import ReadOptions


def read_parents(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Read each series' parents, in order, from a CSV with the columns `series` and `parent`."""
    header, rows = read_table(path, ReadOptions(encoding=encoding), by_series=True)
    if sorted(header) != ["parent", "series"]:
        raise wrong_header(path, header, "be series,parent")
    parents: dict[str, list[str]] = {}
    for line, cells in rows:
        series, parent = cells[header.index("series")], cells[header.index("parent")]
        place = f"{path}, line {line}"
        if not series or not parent:
            raise InputError(f"{place}: a name is missing. Give both a series and its parent.")
        if series == parent:
            raise InputError(f"{place}: {series} is its own parent. Remove the line.")
        if parent in parents.setdefault(series, []):
            raise InputError(f"{place}: {parent} is already a parent of {series}. Remove the line.")
        parents[series].append(parent)
    if not parents:
        warn(f"{path} has no rows, so no series has a parent.")
    return parents


def read_sectors(path: Path, encoding: str | None = None) -> dict[str, str]:
    """Read each series' sector from a CSV with the columns `series` and `sector`. Skip empty sectors."""
    header, rows = read_table(path, ReadOptions(encoding=encoding), by_series=True)
    if not {"series", "sector"} <= set(header):
        raise wrong_header(path, header, "have series,sector")
    sectors: dict[str, str] = {}
    for line, cells in rows:
        series, sector = cells[header.index("series")], cells[header.index("sector")]
        if not series or sectors.setdefault(series, sector) != sector:
            raise InputError(f"{path}, line {line}: each series must be named, and be in one sector only.")
    if not any(sectors.values()):
        warn(f"{path} has no rows with a sector, so no series has one.")
    return {series: sector for series, sector in sectors.items() if sector}


def read_predictors(path: Path) -> xr.DataArray:
    """Read predictors from a CSV with dates first. Sort them along every dimension, with NaN where not given.

    The dimensions are (time, predictor), or (time, series, predictor) if there is a `series` column.
    """
    header, rows = read_table(path)
    keys = ["time", "series"] if "series" in header[1:] else ["time"]
    names = sorted(set(header[1:]) - {"series"})
    body = list(rows)
    days = parse_other_dates(
        [cells[0] for _, cells in body], lambda row: f"{path}, line {body[row][0]}, column {header[0] or 1}"
    )
    table = {}
    for day, (line, cells) in zip(days.tolist(), body, strict=True):
        row, place = dict(zip(header, cells, strict=True)), f"{path}, line {line}"
        key = (day, *(row[name] for name in keys[1:]))
        if "" in key:
            raise InputError(f"{place}, column series: the name is missing. Fill it in.")
        if key in table:
            raise InputError(f"{place}: {', '.join(map(str, key))} is repeated. Keep one of the rows.")
        table[key] = [number_in(row[name], f"{place}, column {name}") for name in names]
    if not names or not table:
        raise InputError(f"{path}: no predictors. Give a column of dates, then a column for each predictor.")

    labels = zip(*table, strict=True)
    positions, axes = zip(*(pd.factorize(np.array(axis, object), sort=True) for axis in labels), strict=True)
    limits.check_table(str(path), math.prod(map(len, axes)), len(names))
    values = np.full((*map(len, axes), len(names)), np.nan)
    values[positions] = list(table.values())
    coords = [axes[0].astype("datetime64[ns]"), *axes[1:], np.array(names, dtype=object)]
    return xr.DataArray(values, coords=coords, dims=(*keys, "predictor"), name="predictor_value")
