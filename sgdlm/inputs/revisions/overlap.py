"""An input and a store, side by side on the same days and series."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.inputs.calendar import sessions_between
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import aligned
from sgdlm.inputs.pipeline import Input
from sgdlm.inputs.quotes import Quotes
from sgdlm.model.arrays import Flags, Floats, Integers

_DAY = np.timedelta64(1, "D")


class Known(NamedTuple):
    """What a store has learnt from, from some day on."""

    observed: xr.DataArray  # (time, series) its rows, its training data and the past of its newcomers
    begun: Flags  # (series,) whether it has values from before those days
    complete: bool  # Stores that earlier releases began know only their rows.


@dataclass(frozen=True, eq=False)
class Overlap:
    """Tables are (rows, series). Row 0 stands for all earlier days, and the last rows are tonight's."""

    quotes: Quotes
    history: MarketHistory
    log: EventLog
    known: Known
    typical_change: Floats  # (series,)
    calendar: str | None
    times: np.ndarray
    kept: Floats  # what the store has, or would take tonight
    given: Floats  # the input's observations
    table: Floats  # what the input holds: those, or its prices
    quoted: Flags  # where it has a value, though an event may have it ignored

    @staticmethod
    def of(read: Input, known: Known, typical_change: Floats, calendar: str | None) -> "Overlap":
        quotes, history = read.quotes, read.past.history
        old, new, offered = (
            each["time"].values for each in (known.observed, read.new.observed, quotes.table)
        )
        times = np.union1d(old, offered[(offered >= old[0]) & (offered <= history.time)])
        times = np.concatenate([old[:1] - _DAY, times, new])
        kept, given, table = (
            aligned(each, times, history.series) for each in (known.observed, quotes.observed, quotes.table)
        )
        kept[len(times) - len(new) :] = aligned(read.new.observed, new, history.series)
        given[0], quoted = np.nan, ~np.isnan(table)
        earlier = quotes.table[offered < old[0]].notnull().any("time")
        quoted[0] = earlier.reindex(series=list(history.series), fill_value=False).values
        if read.ignored is not None:
            # Without a price before it, an ignored one has no return to withdraw.
            can_count = np.logical_or.accumulate(quoted) | (quotes.prices is None)
            quoted |= (aligned(read.ignored, times, history.series) > 0) & can_count
        parts = read.past.log, known, typical_change, calendar
        return Overlap(quotes, history, *parts, times, kept, given, table, quoted)

    def labelled(self, values: Floats) -> xr.DataArray:
        labels = {"time": self.times[1:], "series": np.array(self.history.series, dtype=object)}
        return xr.DataArray(values[1:], labels)

    @cached_property
    def past(self) -> Flags:
        """(rows,) those up to the store's last."""
        return self.times <= self.history.time

    @cached_property
    def stored(self) -> Flags:
        return np.isin(self.times, self.known.observed["time"].values)

    @cached_property
    def offered(self) -> Flags:
        """(rows,) those that the input has."""
        return np.isin(self.times, self.quotes.table["time"].values)

    @cached_property
    def skipped(self) -> Flags:
        """(rows,) trading days that the input lacks, which cannot have been withdrawn."""
        if not self.calendar:
            return np.zeros(len(self.times), dtype=bool)
        return ~self.offered & np.isin(self.times, sessions_between(self.calendar, *self.times[[0, -1]]))

    @cached_property
    def split_days(self) -> Flags:
        """The input's returns that span a declared split."""
        cells, series = np.zeros(self.kept.shape, dtype=bool), self.history.series
        for event, name in self.log.of_kind("split"):
            if name in series:
                later = (self.times >= event.time) & ~np.isnan(self.table[:, series.index(name)])
                cells[np.flatnonzero(later)[:1], series.index(name)] = True
        return cells

    @cached_property
    def first(self) -> Integers:
        """(series,) the row of each one's first quote, or 0 if it has none."""
        return self.quoted.argmax(axis=0)

    @cached_property
    def begun(self) -> Flags:
        """Whether the store has a value of the series from before this row."""
        held = ~np.isnan(self.kept)
        return np.logical_or.accumulate(np.vstack([self.known.begun, held[:-1]]))
