"""Find how far apart the rows are, and from that the next rows' dates and the number of rows in a year."""

from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from sgdlm.inputs.calendar import following_sessions, sessions_skipped, table_span
from sgdlm.model.arrays import Flags, Integers

_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_DAYS, _TIMES = np.dtype("datetime64[D]"), np.dtype("datetime64[ns]")
_DAYS_A_YEAR, _TRADING_DAYS_A_YEAR = 365, 252
_MEAN_YEAR = 365.2425
_END_OF_TIMES = (date(2262, 1, 1) - date(1970, 1, 1)).days  # Later times wrap around in nanoseconds.
_NANOSECONDS_A_DAY, _NOT_A_TIME = 86_400 * 10**9, -(2**63)
_STRAY_SHARE = 0.2  # of the rows on the commonest day of the week
_STRAY_STEP = 0.6  # of the usual one
_LONGEST_DAILY_STEP = 4  # days, so that two rows about a long weekend are still daily
# The least and the most days from one row to the next, and the rows of a year.
_REGULAR = {"weekly": (6, 8, 52), "monthly": (27, 33, 12), "quarterly": (88, 94, 4), "yearly": (362, 368, 1)}
# Where in its month a row lies, if not on a fixed day.
_FIRST_WEEKDAY, _LAST_WEEKDAY, _LAST_DAY = -1, -2, 31

BUSINESS_WEEK = np.arange(7) < 5
BY_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}


class Spacing(NamedTuple):
    name: str = "daily"  # or one of `_REGULAR`, or "irregular"
    anchor: int = 0  # the day of the week or of the month; if irregular, the usual step in days

    @staticmethod
    def of(times: np.ndarray) -> "Spacing":
        days = times.astype("datetime64[D]")
        step = np.median(np.diff(days) / _DAY) if len(days) > 1 else 1
        if step <= _LONGEST_DAILY_STEP:
            return Spacing()
        name = next((name for name, (least, most, _) in _REGULAR.items() if least <= step <= most), None)
        if name is None:
            return Spacing("irregular", round(step))
        if name == "weekly":
            return Spacing(name, int(np.bincount(weekday_of(days)).argmax()))
        months = days.astype("datetime64[M]")
        anchors = [_LAST_DAY, *range(1, _LAST_DAY), _LAST_WEEKDAY, _FIRST_WEEKDAY]
        return Spacing(name, max(anchors, key=lambda anchor: (_day_in(months, anchor) == days).sum()))

    @staticmethod
    def like(time: np.datetime64, name: str) -> "Spacing":
        """Make the spacing called `name` that has a row at `time`."""
        least = _REGULAR[name][0] if name in _REGULAR else 1 if name == "daily" else _LONGEST_DAILY_STEP + 1
        return Spacing.of(np.array([time - least * _DAY, time]))

    @property
    def daily(self) -> bool:
        return self.name == "daily"

    @property
    def row_name(self) -> str:
        return row_name({"spacing": self.name})

    @property
    def days_a_row(self) -> int:
        if self.name in _REGULAR:
            return round(_MEAN_YEAR / _REGULAR[self.name][2])
        return 1 if self.daily else self.anchor

    def rows_skipped(self, after: np.datetime64, times: np.ndarray, calendar: str | None) -> Integers:
        """Count the rows lacking before each of `times`. Among days, only a calendar can tell."""
        if self.daily and calendar:
            return sessions_skipped(calendar, after, times)
        if self.name not in _REGULAR:
            return np.zeros(len(times), np.int64)
        steps = np.diff(np.append(after, times)) / _DAY * _REGULAR[self.name][2] / _MEAN_YEAR
        # A row may lie some way from its usual day, as when a holiday ends the week early.
        skipped = np.maximum(steps - _STRAY_STEP, 0).astype(np.int64)
        if self.name in BY_MONTHS:  # Or anywhere in its month.
            skipped = np.clip(np.diff(period_of(np.append(after, times), self.name)) - 1, 0, skipped)
        return skipped

    def following(self, time: np.datetime64, count: int, week: Flags = BUSINESS_WEEK) -> np.ndarray:
        """Return the times of the next `count` rows. Daily ones fall on the days of `week`, Monday first."""
        if self.daily:
            return _following_days(time, count, week)
        day, steps = time.astype("datetime64[D]"), np.arange(1, count + 1)
        if self.name == "irregular":
            days = day + self.anchor * steps * _DAY
        elif self.name == "weekly":
            days = day + ((self.anchor - weekday_of(day) + 3) % 7 - 3 + 7 * steps) * _DAY
        else:
            days = _day_in(day.astype("datetime64[M]") + BY_MONTHS[self.name] * steps * _MONTH, self.anchor)
        in_range = days < np.datetime64(_END_OF_TIMES, "D")
        return np.where(in_range, days, np.datetime64("NaT", "D")).astype(_TIMES)


class Clock(NamedTuple):
    """Numbers the rows that a regular input would have, so that seasons keep time when some are skipped."""

    spacing: Spacing
    week: Flags  # (7,) the days that daily rows fall on
    origin: np.datetime64

    @staticmethod
    def of(times: np.ndarray) -> "Clock":
        weekdays = np.bincount(weekday_of(times), minlength=len(BUSINESS_WEEK))
        return Clock(Spacing.of(times), weekdays > _STRAY_SHARE * weekdays.max(), times[0])

    def rows(self, times: np.ndarray | np.datetime64) -> Integers:
        first, days = self.origin.astype("datetime64[D]"), np.asarray(times).astype("datetime64[D]")
        if self.spacing.daily:
            return np.busday_count(first, days, weekmask=self.week)
        name, anchor = self.spacing
        if name in BY_MONTHS:
            return period_of(days, name) - period_of(first, name)
        return np.rint((days - first) / _DAY / (7 if name == "weekly" else anchor)).astype(np.int64)

    def following(self, time: np.datetime64, count: int, calendar: str | None) -> np.ndarray:
        """Return the times of the next `count` rows, skipping the holidays that `calendar` knows."""
        plain = self.spacing.following(time, count, self.week)
        if not (calendar and self.spacing.daily):
            return plain
        first, last = table_span(calendar)
        sessions = following_sessions(calendar, np.array([time]), count)[0]
        later = self.spacing.following(max(time, last), count, self.week)
        return np.concatenate([plain[plain < first], sessions[~np.isnat(sessions)], later])[:count]

    @property
    def seasons(self) -> list[float]:
        """List the periods of the week and of the year, in rows."""
        name, days = self.spacing.name, int(self.week.sum())
        if self.spacing.daily:
            return [*[float(days)] * (days > 1), round(_MEAN_YEAR * days / 7, 4)]
        if name == "weekly":
            return [round(_MEAN_YEAR / 7, 4)]
        return [float(_REGULAR[name][2])] if name in ("monthly", "quarterly") else []


def rows_a_year(times: np.ndarray, spacing: str | None = None) -> float:
    """Count the rows in a year. Give a store's own `spacing`, which a selection of its rows may not show."""
    spacing = spacing or Spacing.of(times).name
    if spacing in _REGULAR:
        return _REGULAR[spacing][2]
    weekdays, usual = np.bincount(weekday_of(times), minlength=1), BUSINESS_WEEK.sum()
    regular = (weekdays > _STRAY_SHARE * weekdays.max()).sum()
    # A few rows cannot show that some days of the week have none.
    if spacing == "daily" and (regular == usual or (regular < usual and len(times) < 2 * usual)):
        return _TRADING_DAYS_A_YEAR
    return _DAYS_A_YEAR / float(np.mean(np.diff(times) / _DAY)) if len(times) > 1 else np.nan


def row_name(attributes: Mapping[str, Any]) -> str:
    """Return the word for a row, such as "month", in a store with these attributes."""
    names = {"daily": "day", "weekly": "week", "monthly": "month", "quarterly": "quarter", "yearly": "year"}
    return names.get(attributes.get("spacing", "daily"), "row")


def period_of(times: np.ndarray | np.datetime64, spacing: str) -> Integers:
    """Number the months, quarters or years of `times`, from 1970."""
    return np.asarray(times).astype("datetime64[M]").astype(np.int64) // BY_MONTHS[spacing]


def weekday_of(times: np.ndarray | np.datetime64) -> Integers:
    """Return the days of the week, with zero for Monday."""
    return (_day_numbers(times) + 3) % 7


def _day_numbers(times: np.ndarray | np.datetime64) -> Integers:
    """Count the days from 1970, which began on a Thursday."""
    return np.array(times, _DAYS).view(np.int64)[()]


def _following_days(time: np.datetime64, count: int, week: Flags) -> np.ndarray:
    """Return the next `count` days that are in `week`. Python's integers are quicker than `busday_offset`."""
    today, is_open = int(_day_numbers(time)), week.tolist()
    if today == _NOT_A_TIME:
        return np.full(count, "NaT", _TIMES)
    first_week = [day for day in range(today + 1, today + 8) if is_open[(day + 3) % 7]]
    days = [first_week[step % len(first_week)] + 7 * (step // len(first_week)) for step in range(count)]
    times = [day * _NANOSECONDS_A_DAY if day < _END_OF_TIMES else _NOT_A_TIME for day in days]
    return np.array(times, np.int64).view(_TIMES)


def _day_in(months: np.ndarray, anchor: int) -> np.ndarray:
    first, last = months.astype("datetime64[D]"), (months + _MONTH).astype("datetime64[D]") - _DAY
    if anchor == _FIRST_WEEKDAY:
        return np.busday_offset(first, 0, roll="forward")
    if anchor == _LAST_WEEKDAY:
        return np.busday_offset(last, 0, roll="backward")
    return np.minimum(first + (anchor - 1) * _DAY, last)
