"""The inputs, aligned by day and series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.errors import InputError, NumericalError
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.status import Status
from sgdlm.inputs.tables import read_predictors
from sgdlm.model.arrays import Flags, Floats, Integers

Ahead = Callable[[np.datetime64], np.ndarray]


class Close(NamedTuple):
    """What becomes known on one day, about the series that have had a return by then."""

    time: np.datetime64
    series: tuple[str, ...]
    observed: Floats  # (n,) NaN where missing
    prices: Floats  # (n,) NaN where not known
    predictors: Floats  # (n, others) NaN where a series has no such predictor
    marks: Integers  # (n,) BREAK where one is declared; SPANS_GAP where a return runs from the last
    skipped: int  # trading days since the close before, which the input lacks


@dataclass(frozen=True, eq=False)
class Panel:
    times: np.ndarray
    series: tuple[str, ...]  # by first return, then by name
    listed: Integers  # (days,) how many of them have had a return
    observed: Floats  # (days, series)
    prices: Floats
    predictor_names: tuple[str, ...]
    predictors: Floats  # (days, series, others)
    marks: Integers  # (days, series)
    skipped: Integers  # (days,)

    @staticmethod
    def of(
        quotes: Quotes, known: Sequence[str] = (), predictors: Path | None = None, ahead: Ahead | None = None
    ) -> "Panel":
        """Align an input. The `known` series come first, whether or not it has them.

        With `ahead`, which gives the times that a row forecasts, each row also gets the predictors of those.
        """
        returns, times = quotes.observed, quotes.observed["time"].values
        seen, familiar = ~np.isnan(returns.values), set(known)
        firsts = zip(
            seen.argmax(axis=0).tolist() if len(times) else [],
            returns["series"].values.tolist(),
            seen.any(axis=0),
            strict=False,
        )
        new = sorted(
            (first, quotes.former_names.get(name, [name])[0], name)
            for first, name, any_seen in firsts
            if any_seen and name not in familiar
        )
        series = (*known, *(name for *_, name in new))
        listed = len(known) + np.searchsorted([each[0] for each in new], np.arange(len(times)), side="right")
        table = aligned(returns, times, series)
        prices = (
            np.broadcast_to(np.nan, table.shape)
            if quotes.prices is None
            else aligned(quotes.prices, times, series)
        )
        names, values = (
            _known_ahead(predictors, times, series, quotes.former_names, ahead)
            if predictors
            else ((), np.empty((*table.shape, 0)))
        )
        marks, skipped = _marks(quotes, series), np.zeros(len(times), np.int64)
        return Panel(times, series, listed, table, prices, names, values, marks, skipped)

    @staticmethod
    def of_stored(days: xr.Dataset) -> "Panel":
        """Make a panel of a store's rows, which have no prices."""
        times, observed, status = (days[name].values for name in ("time", "observed", "status"))
        listed, skipped = (status & Status.NOT_LISTED == 0).sum(axis=1), np.zeros(len(times), np.int64)
        others = (
            days["predictor_value"].values if "predictor_value" in days else np.empty((*observed.shape, 0))
        )
        series, prices = tuple(days["series"].values.tolist()), np.full_like(observed, np.nan)
        return Panel(times, series, listed, observed, prices, (), others, status, skipped)

    def days(self, keep: Flags | slice) -> "Panel":
        daily = ("times", "listed", "observed", "prices", "predictors", "marks", "skipped")
        return replace(self, **{name: getattr(self, name)[keep] for name in daily})

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Close]:
        for day, (count, skipped) in enumerate(zip(self.listed.tolist(), self.skipped.tolist(), strict=True)):
            known = day, slice(count)
            values = self.observed[known], self.prices[known], self.predictors[known], self.marks[known]
            yield Close(self.times[day], self.series[:count], *values, skipped)


def day_of(time: np.datetime64) -> np.datetime64:
    return time.astype("datetime64[D]")


@contextmanager
def dated(close: np.datetime64) -> Iterator[None]:
    """Name the day in the message of a numerical failure."""
    try:
        yield
    except NumericalError as error:
        raise NumericalError(f"on {day_of(close)}: {error}") from error


def aligned(table: xr.DataArray, times: np.ndarray, series: Sequence[str]) -> Floats:
    """Return the values at those labels, with NaN where the table has none."""
    return np.ascontiguousarray(table.reindex(time=times, series=np.array(series, dtype=object)).values)


def _marks(quotes: Quotes, series: Sequence[str]) -> np.ndarray:
    times, columns = quotes.observed["time"].values, {name: j for j, name in enumerate(series)}
    marks = np.full((len(times), len(series)), Status.SPANS_GAP * quotes.spanning, np.int16)
    for time, name, flag in quotes.marks:
        if name in columns:
            marks[times == time, columns[name]] |= flag.value
    return marks


def _known_ahead(
    path: Path,
    times: np.ndarray,
    series: Sequence[str],
    former_names: Mapping[str, Sequence[str]],
    ahead: Ahead | None,
) -> tuple[tuple[str, ...], Floats]:
    table = read_predictors(path)
    targets = np.array([[time, *ahead(time)] for time in times]) if ahead and len(times) else times[:, None]
    if len(times) and (last := table["time"].values[-1]) < targets.max():
        what = "the last forecast's day," if ahead else "the returns on"
        raise InputError(
            f"{path}: predictors end on {day_of(last)}, before {what} {day_of(targets.max())}. "
            "Add the later rows, or pass --until."
        )
    names = table["predictor"].values.tolist()
    labels = [*names, *(f"{name} (+{step})" for step in range(1, targets.shape[1]) for name in names)]
    values = np.concatenate([_known_at(table, each, series, former_names) for each in targets.T], axis=-1)
    return tuple(labels), np.broadcast_to(values, (len(times), len(series), len(labels)))


def _known_at(
    table: xr.DataArray, times: np.ndarray, series: Sequence[str], former_names: Mapping[str, Sequence[str]]
) -> Floats:
    """Find each predictor's latest value by each close, under a series' name or else a former one."""
    dates = table["time"].values
    values = table.values[:, None]
    if "series" in table.dims:
        by_name = table.to_dataset("series")
        values = table.reindex(series=list(series)).values
        for j, name in enumerate(series):
            for former in reversed(former_names.get(name, ())):
                if former in by_name and former not in series:
                    values[:, j] = np.where(np.isnan(values[:, j]), by_name[former].values, values[:, j])
    values = np.concatenate([np.full_like(values[:1], np.nan), values])
    given = np.where(np.isnan(values), 0, np.arange(len(values))[:, None, None])
    latest = np.maximum.accumulate(given)[np.searchsorted(dates, times, side="right")]
    return np.take_along_axis(values, latest, axis=0)
