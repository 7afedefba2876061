"""Exchange calendars, and gaps between days."""

from functools import cache

import numpy as np

from sgdlm.errors import InputError

_YEAR = np.timedelta64(366, "D")
_LONG_GAP = np.timedelta64(6, "D")


@cache
def _sessions(name: str, first_year: int, last_year: int) -> np.ndarray:
    import exchange_calendars  # Slow to import, and most runs have no calendar.

    if name not in exchange_calendars.get_calendar_names():
        raise InputError(
            f"no calendar is named {name!r}. Give an exchange's code, such as XNYS, XLON or XETR."
        )
    bound = type(exchange_calendars.get_calendar(name, start="2022-01-03", end="2022-02-01")).bound_max()
    end = f"{last_year}-12-31" if bound is None or bound.year > last_year else bound
    try:
        calendar = exchange_calendars.get_calendar(name, start=f"{first_year}-01-01", end=end)
    except ValueError as error:
        raise InputError(f"calendar {name} does not cover these dates: {error}") from None
    return calendar.sessions.values.astype("datetime64[ns]")


def sessions_between(name: str, after: np.datetime64, until: np.datetime64) -> np.ndarray:
    """The trading days later than `after`, up to and including `until`."""
    years = sorted(day.astype("datetime64[D]").item().year for day in (after, until))
    sessions = _sessions(name, *years)
    return sessions[(sessions > after) & (sessions <= until)]


def following_sessions(name: str, days: np.ndarray, count: int) -> np.ndarray:
    """(days, count): the next trading days after each; NaT beyond the end of the calendar."""
    sessions = sessions_between(name, days[0], days[-1] + _YEAR * (1 + count // 200))
    padded = np.concatenate([sessions, np.full(count, "NaT", dtype=sessions.dtype)])
    return padded[np.searchsorted(sessions, days, side="right")[:, None] + np.arange(count)]


def sessions_skipped(name: str, after: np.datetime64, times: np.ndarray) -> np.ndarray:
    """How many trading days lie between each of `times` and the one before it."""
    if not len(times):
        return np.zeros(0, np.int64)
    skipped = np.setdiff1d(sessions_between(name, after, times[-1]), times)
    return np.bincount(np.searchsorted(times, skipped), minlength=len(times))


def after_long_gaps(times: np.ndarray) -> np.ndarray:
    """The times that come unusually long after the one before: all that can be told without a calendar."""
    steps = np.diff(times)
    return times[1:][steps > max(_LONG_GAP, 3 * np.median(steps))]
