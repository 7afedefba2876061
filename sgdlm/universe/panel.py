"""The inputs, aligned by day and series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.io.returns import Quotes
from sgdlm.io.tables import read_predictors
from sgdlm.model.arrays import Flags, Floats, Integers


class Close(NamedTuple):
    """What becomes known on one day, about the series that have had a return by then."""

    time: np.datetime64
    series: tuple[str, ...]
    returns: Floats  # (n,) NaN where missing
    prices: Floats  # (n,) NaN where not known
    predictors: Floats  # (n, others) NaN where a series has no such predictor


@dataclass(frozen=True, eq=False)
class Panel:
    times: np.ndarray
    series: tuple[str, ...]  # by first return, then by name
    listed: Integers  # (days,) how many of them have had a return
    returns: Floats  # (days, series)
    prices: Floats
    predictor_names: tuple[str, ...]
    predictors: Floats  # (days, series, others)

    @staticmethod
    def of(quotes: Quotes, known: Sequence[str] = (), predictors: Path | None = None) -> "Panel":
        """`known` series come first, whether or not the input has them."""
        returns, times = quotes.returns, quotes.returns["time"].values
        seen, familiar = ~np.isnan(returns.values), set(known)
        firsts = zip(
            seen.argmax(axis=0).tolist() if len(times) else [],
            returns["series"].values.tolist(),
            seen.any(axis=0),
            strict=False,
        )
        new = sorted((first, name) for first, name, any_seen in firsts if any_seen and name not in familiar)
        series = (*known, *(name for _, name in new))
        listed = len(known) + np.searchsorted(
            [first for first, _ in new], np.arange(len(times)), side="right"
        )
        table = aligned(returns, times, series)
        prices = (
            np.broadcast_to(np.nan, table.shape)
            if quotes.prices is None
            else aligned(quotes.prices, times, series)
        )
        names, values = (
            _known_at(predictors, times, series) if predictors else ((), np.empty((*table.shape, 0)))
        )
        return Panel(times, series, listed, table, prices, names, values)

    def days(self, keep: Flags | slice) -> "Panel":
        daily = ("times", "listed", "returns", "prices", "predictors")
        return replace(self, **{name: getattr(self, name)[keep] for name in daily})

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Close]:
        for day, count in enumerate(self.listed):
            values = (table[day, :count] for table in (self.returns, self.prices, self.predictors))
            yield Close(self.times[day], self.series[:count], *values)


def day_of(time: np.datetime64) -> np.datetime64:
    return time.astype("datetime64[D]")


def aligned(table: xr.DataArray, times: np.ndarray, series: Sequence[str]) -> Floats:
    """The values at those labels; NaN where the table has none."""
    return np.ascontiguousarray(table.reindex(time=times, series=np.array(series, dtype=object)).values)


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
