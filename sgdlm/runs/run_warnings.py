"""What a run met on its way, told once at the end."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sgdlm.errors import warn
from sgdlm.forecasts.record import DayRecord
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.screening import JUMP_SIZE, STALE_DAYS
from sgdlm.inputs.status import Status
from sgdlm.wording import listing

_FAULTS = {
    Status.JUMP: f"jumps of more than {JUMP_SIZE:g} standard deviations",
    Status.STALE: "stale prices, which are not learnt from",
    Status.DUPLICATE: "series that duplicate another",
}
# NumPy is slow to take a flag for a number.
_NOT_LISTED, _STALE, _JUMP = Status.NOT_LISTED.value, Status.STALE.value, Status.JUMP.value
_CLOSED = Status.CLOSED.value


class RunWarnings:
    def __init__(self, start: MarketHistory) -> None:
        self._on, self._rows = "on" if start.spacing.daily else "in", f"{start.spacing.row_name}s"
        recent = start.recent
        ongoing = {
            Status.STALE: recent.flat >= STALE_DAYS,
            Status.DUPLICATE: recent.duplicate,
            Status.DELISTED: ~start.listed,
        }
        self._status = np.sum([flag.value * raised for flag, raised in ongoing.items()], axis=0)
        self._series: defaultdict[Status, dict[str, np.datetime64]] = defaultdict(dict)
        self._days: defaultdict[str, list[np.datetime64]] = defaultdict(list)
        self._cash: set[str] = set()
        self._splits: list[str] = []
        self._unrated: set[str] = set()
        self._suspended: set[str] = set()
        self._unrated_days: list[np.datetime64] = []
        self._unsummed: set[str] = set()
        self._untotalled: set[str] = set()
        self._longest: dict[np.datetime64, int] = {}

    def note(self, record: DayRecord, series: Sequence[str]) -> None:
        """Keep the latest day on which each fault of each series began."""
        status, notes = record.observed.status, record.notes
        if np.count_nonzero(status) or len(status) > len(self._status):
            self._note_status(record, series)
        self._status = status
        self._unsummed.update(notes.unsummed)
        self._untotalled.update(notes.untotalled)
        self._cash.update(notes.cash)
        self._splits += notes.splits
        if notes.withheld:
            self._unrated.update(notes.withheld)
            self._suspended.update(notes.suspended)
            self._unrated_days.append(day_of(record.time))
        if notes.trouble:
            self._days[f"{notes.trouble}; see `ess` and `recoupling` in the store"].append(
                day_of(record.time)
            )
        if notes.longest_horizon:
            self._longest[day_of(record.time)] = notes.longest_horizon

    def _note_status(self, record: DayRecord, series: Sequence[str]) -> None:
        day, status, known = day_of(record.time), record.observed.status, len(self._status)
        begun = status.copy()
        begun[:known] &= ~self._status | _JUMP
        begun[known:] |= _NOT_LISTED
        if np.count_nonzero(status & _STALE):
            begun[status & _CLOSED != 0] &= ~_STALE
            if not np.count_nonzero(np.abs(record.observed.values) > 0):
                self._days["no price changed, so nothing was learnt"].append(day)
                begun &= ~_STALE
        for j in begun.nonzero()[0].tolist():
            for flag in Status(int(begun[j])):
                self._series[flag][series[j]] = day

    def report(self) -> None:
        for flag, subject in ((Status.NOT_LISTED, "new series"), (Status.DELISTED, "delisted")):
            if self._series[flag]:
                logging.getLogger("sgdlm").info("%s: %s", subject, self._latest(flag))
        sometimes = f"{self._on} some {self._rows}"
        messages = [
            f"{fault}: {self._latest(flag)}; see `status` in the store."
            for flag, fault in _FAULTS.items()
            if self._series[flag]
        ]
        if self._untotalled:
            messages.append(
                f"{listing(sorted(self._untotalled))} were too new or too still for a forecast {sometimes}, "
                "and then the total leaves them out; see `total_count` in the store."
            )
        if self._unsummed:
            messages.append(
                f"portfolios: {listing(sorted(self._unsummed))} had no forecast {sometimes}, and then "
                "neither have their sums."
            )
        if self._splits:
            messages.append(
                f"moves that fit a split: {listing(self._splits[::-1])}. If they are splits, declare them "
                "with --events."
            )
        for trouble, days in self._days.items():
            messages.append(f"{self._when(days)} {trouble}.")
        if self._longest:
            messages.append(self._withheld())
        if self._unrated:
            messages.append(
                f"portfolios: {self._when(self._unrated_days)} the value at risk of "
                f"{listing(sorted(self._unrated))} is withheld as NaN, since "
                f"{listing(sorted(self._suspended))} stopped having prices and may yet come back. Counting "
                "them as cash would understate it."
            )
        if self._cash:
            messages.append(
                f"portfolios: {listing(sorted(self._cash))} counted as cash {self._on} {self._rows} with no "
                "forecast or return, and a portfolio with no other holding has NaN then. The store's status "
                f"gives the {self._rows}."
            )
        for message in messages:
            warn(message)

    def _withheld(self) -> str:
        least, most = min(self._longest.values()), max(self._longest.values())
        longest = f"{least}" if least == most else f"{least} on the worst of them, and {most} on the best"
        return (
            f"{self._when(list(self._longest))} the forecast paths ran wild, so the later horizons are "
            f"withheld as NaN. The longest horizon that holds is {longest}."
        )

    def _when(self, days: Sequence[np.datetime64]) -> str:
        if len(days) == 1:
            return f"on {days[0]}"
        return f"{self._on} {len(days)} {self._rows} from {days[0]} to {days[-1]}"

    def _latest(self, flag: Status) -> str:
        events = sorted(self._series[flag].items(), key=lambda event: event[1], reverse=True)
        return listing([f"{name} ({day})" for name, day in events])
