"""The inputs, aligned by day and series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.io.tables import read_predictors
from sgdlm.model.arrays import Flags, Floats


class Close(NamedTuple):
    """What becomes known on one day."""

    time: np.datetime64
    returns: Floats  # (series,)
    predictors: Floats  # (series, predictors); NaN where a series has no such predictor


@dataclass(frozen=True, eq=False)
class Panel:
    times: np.ndarray
    series: tuple[str, ...]
    returns: Floats  # (days, series)
    predictor_names: tuple[str, ...]
    predictors: Floats  # (days, series, predictors)

    @staticmethod
    def of(returns: xr.DataArray, series: Sequence[str], predictors: Path | None) -> "Panel":
        times = returns["time"].values
        table = returns.reindex(series=list(series)).values
        if np.isnan(table).any():
            day, column = np.argwhere(np.isnan(table))[0]
            raise InputError(
                f"series {series[column]} has no return on {day_of(times[day])}. Fill or drop it."
            )
        names, values = (
            _known_at(predictors, times, series) if predictors else ((), np.empty((*table.shape, 0)))
        )
        return Panel(times, tuple(series), table, names, values)

    def days(self, keep: Flags | slice) -> "Panel":
        return Panel(
            self.times[keep], self.series, self.returns[keep], self.predictor_names, self.predictors[keep]
        )

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Close]:
        return map(Close, self.times, self.returns, self.predictors)


def day_of(time: np.datetime64) -> np.datetime64:
    return time.astype("datetime64[D]")


def _known_at(path: Path, times: np.ndarray, series: Sequence[str]) -> tuple[tuple[str, ...], Floats]:
    """Each predictor's latest value at or before each close."""
    table = read_predictors(path)
    dates = table["time"].values
    if len(times) and dates[-1] < times[-1]:
        raise InputError(
            f"{path}: predictors end on {day_of(dates[-1])}, before the returns on {day_of(times[-1])}. "
            "Add the later rows, or pass --until."
        )
    values = table.reindex(series=list(series)).values if "series" in table.dims else table.values[:, None]
    values = np.concatenate([np.full_like(values[:1], np.nan), values])
    given = np.where(np.isnan(values), 0, np.arange(len(values))[:, None, None])
    latest = np.maximum.accumulate(given)[np.searchsorted(dates, times, side="right")]
    known = np.take_along_axis(values, latest, axis=0)
    names = tuple(table["predictor"].values.tolist())
    return names, np.broadcast_to(known, (len(times), len(series), len(names)))
