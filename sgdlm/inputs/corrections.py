"""The input as the declared events and the calendar correct it."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sgdlm.errors import warn
from sgdlm.inputs.calendar import in_table, sessions_between
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.events import Event
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.quotes import Mark, Quotes
from sgdlm.inputs.renamed_columns import joined
from sgdlm.inputs.renames import former_names, pairs_of
from sgdlm.inputs.status import Status
from sgdlm.wording import listing

_log = logging.getLogger("sgdlm")


class Split(NamedTuple):
    event: Event
    move: float  # the input's log-return across it

    @property
    def adjusted(self) -> float:
        return self.move + np.log(float(self.event.value or 1))

    @property
    def reflected(self) -> bool:
        """Whether the input has been adjusted for it already."""
        return abs(self.move) <= abs(self.adjusted)

    @property
    def in_doubt(self) -> bool:
        return 3 * min(abs(self.move), abs(self.adjusted)) > abs(self.adjusted - self.move)


def under_new_names(quotes: Quotes, log: EventLog, labels: Collection[str] = ()) -> Quotes:
    """Join the columns of renamed series, under their present names. `labels` are the store's own."""
    if not log.renames:
        return quotes
    table = joined(quotes.table, log.renames, len(log.renamed), labels)
    return replace(quotes.with_table(table), former_names=former_names(pairs_of(log.renamed)))


def without_ignored(quotes: Quotes, ignored: Sequence[tuple[np.datetime64, str]]) -> Quotes:
    """Empty the `ignored` cells, and the repeats of those prices with which a vendor fills closed days."""
    table = quotes.table
    cells, times = np.zeros(table.shape, dtype=bool), table["time"].values
    for time, name in ignored:
        for row, j in zip(
            *np.nonzero((times == time)[:, None] & (table["series"].values == name)), strict=True
        ):
            first, *later = table.values[row:, j]
            repeated = np.equal(later, quotes.unchanged if quotes.prices is None else first) | np.isnan(later)
            cells[row:, j] |= np.logical_and.accumulate([True, *repeated]) & ~np.isnan(first)
    return quotes.without(cells) if cells.any() else quotes


def on_sessions(quotes: Quotes, calendar: str, stored: np.ndarray) -> Quotes:
    """Drop the rows on which the exchange was shut, but for those at the `stored` times."""
    times = quotes.table["time"].values
    sessions = sessions_between(calendar, times[0] - np.timedelta64(1, "ns"), times[-1])
    keep = np.isin(times, sessions) | np.isin(times, stored)
    keep |= ~in_table(calendar, times)
    if len(shut := times[~keep & (times > (stored[-1] if len(stored) else times[0]))]):
        days = listing([*map(day_of, shut)])
        _log.info("%s was shut on %s: those rows' moves count in the next trading day's", calendar, days)
    return quotes.on_days(keep)


def with_splits_undone(
    quotes: Quotes, log: EventLog, since: Mapping[str, np.datetime64]
) -> tuple[Quotes, list[Split]]:
    """Take declared splits out of the returns that span them, and list those splits.

    `since` gives the time that each series' first return runs from, where that is known.
    """
    declared, table = log.of_kind("split"), quotes.table
    if not declared:
        return quotes, []
    quotes.check_split(declared[0][0])
    returns, times, splits = quotes.observed.copy(), quotes.observed["time"].values, []
    for event, name in declared:
        if name not in table["series"].values:
            continue
        column, known = returns.sel(series=name).values, table.sel(series=name).dropna("time")["time"].values
        rows = np.flatnonzero((times >= event.time) & ~np.isnan(column))
        before = np.timedelta64(int(quotes.prices is None), "ns")  # A return begins before its own day.
        if len(rows) and since.get(name, known[0] - before) < event.time:
            splits.append(split := Split(event, column[rows[0]]))
            if not split.reflected:
                returns.loc[times[rows[0]], name] = split.adjusted
    return replace(quotes, observed=returns), splits


def with_breaks(quotes: Quotes, breaks: list[tuple[Event, str]]) -> Quotes:
    """Mark each break on the first row from its day on."""
    times = quotes.observed["time"].values
    rows = [(int(np.searchsorted(times, event.time)), name) for event, name in breaks]
    marks = [Mark(times[row], name, Status.BREAK) for row, name in rows if row < len(times)]
    return replace(quotes, marks=(*quotes.marks, *marks))


def report_splits(splits: Sequence[Split]) -> None:
    for split in splits:
        done = "is already in the input" if split.reflected else "is taken out of its return"
        message = f"the {split.event} {done}: the log-return across it is {split.move:+.3f}"
        if split.in_doubt:
            warn(f"{message}, which fits badly. Check the ratio and the date.")
        else:
            _log.info(message)


def warn_unknown_series(log: EventLog, before: EventLog, series: Collection[str]) -> None:
    """Warn of events that are new since `before`, and name none of `series`."""
    ahead = pairs_of(log.renames[len(log.renamed) :])
    names = {*series, *(name for pair in ahead if pair[0] in series for name in pair)}
    if unknown := [e for e in log.events if e not in before.events and log.label_of(e) not in names]:
        warn(f"these events name no series of the input, and do nothing: {listing(unknown)}.")
