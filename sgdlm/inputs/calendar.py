"""Look up an exchange's trading days, or sessions, and find gaps between days.

Some calendars list their holidays in a table, with a first and a last day. A day outside it counts as
neither a session nor a holiday.
"""

from functools import cache

import numpy as np

from sgdlm.errors import InputError, warn
from sgdlm.model.arrays import Flags

_YEAR = np.timedelta64(366, "D")
_LONG_GAP = np.timedelta64(6, "D")
# Whole years that times in nanoseconds can hold.
_EARLIEST, _LATEST = "1678-01-01", "2261-12-31"


@cache
def table_span(name: str) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and the last day that the calendar knows."""
    import exchange_calendars  # Slow to import, and most runs have no calendar.

    if name not in exchange_calendars.get_calendar_names():
        raise InputError(
            f"no calendar is named {name!r}. Give an exchange's code, such as XNYS, XLON or XETR."
        )
    kind = type(exchange_calendars.get_calendar(name))
    return np.datetime64(kind.bound_min() or _EARLIEST, "D"), np.datetime64(kind.bound_max() or _LATEST, "D")


def in_table(name: str, times: np.ndarray) -> Flags:
    first, last = table_span(name)
    return (times >= first) & (times <= last)


@cache
def _sessions(name: str, first_year: int, last_year: int) -> np.ndarray:
    import exchange_calendars

    first, last = table_span(name)
    start = max(first, np.datetime64(f"{first_year}-01-01"))
    end = min(last, np.datetime64(f"{last_year}-12-31"))
    if start >= end:
        return np.empty(0, "datetime64[ns]")
    calendar = exchange_calendars.get_calendar(name, start=str(start), end=str(end))
    return calendar.sessions.values.astype("datetime64[ns]")


def sessions_between(name: str, after: np.datetime64, until: np.datetime64) -> np.ndarray:
    """Return the trading days later than `after`, up to and including `until`."""
    years = sorted(day.astype("datetime64[D]").item().year for day in (after, until))
    sessions = _sessions(name, *years)
    return sessions[(sessions > after) & (sessions <= until)]


def following_sessions(name: str, days: np.ndarray, count: int) -> np.ndarray:
    """Return the next trading days after each day, as (days, count), with NaT beyond the calendar's end."""
    until = max(days[-1], table_span(name)[0]) + _YEAR * (1 + count // 200)
    sessions = sessions_between(name, days[0], until)
    padded = np.concatenate([sessions, np.full(count, "NaT", dtype=sessions.dtype)])
    return padded[np.searchsorted(sessions, days, side="right")[:, None] + np.arange(count)]


def sessions_skipped(name: str, after: np.datetime64, times: np.ndarray) -> np.ndarray:
    """Count the trading days between each of `times` and the one before it."""
    if not len(times):
        return np.zeros(0, np.int64)
    skipped = np.setdiff1d(sessions_between(name, after, times[-1]), times)
    return np.bincount(np.searchsorted(times, skipped), minlength=len(times))


def after_long_gaps(times: np.ndarray, name: str | None) -> np.ndarray:
    """Return the times that follow an unusually long gap, where no calendar can say what is missing."""
    steps = np.diff(times)
    known = in_table(name, times) if name else np.zeros(len(times), dtype=bool)
    return times[1:][(steps > max(_LONG_GAP, 3 * np.median(steps))) & ~(known[1:] & known[:-1])]


def beyond_table(name: str) -> str:
    """Word the warning for days that the calendar does not cover."""
    first, last = table_span(name)
    span = f" from {first}" * (str(first) != _EARLIEST) + f" until {last}" * (str(last) != _LATEST)
    return (
        f"calendar {name} knows its holidays only{span}, so other days are treated as without a calendar. "
        "Upgrade exchange-calendars, whose later releases know more years"
    )


def warn_beyond_table(name: str, times: np.ndarray, horizon: int) -> None:
    """Warn if the table lacks any of `times`, or of the `horizon` days after them."""
    if not len(times):
        return
    if not in_table(name, np.append(times, following_sessions(name, times[-1:], horizon))).all():
        warn(f"{beyond_table(name)}.")
