"""What the hours in a table's stamps give away. They are otherwise left out."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from sgdlm.errors import SgdlmWarning
from sgdlm.inputs.reading.dates import with_clock
from sgdlm.inputs.spacing import weekday_of

CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)

# Midnight east of Greenwich, in UTC or without a zone.
_EASTERN_MIDNIGHT = re.compile(r"[T ](00|1\d|2[0-3]):[03]0(?::00(?:\.0+)?)? ?(?:Z|UTC|GMT|\+00:?(?:00)?)?$")
_FRIDAY, _SATURDAY, _SUNDAY = 4, 5, 6
_EUROPE = ({"22", "23"}, {"23", "00"})  # in summer and in winter


def warn_if_shifted(texts: Sequence[str], days: np.ndarray, source: str) -> None:
    """Local midnights that were turned into UTC fall on the day before."""
    hours = set()
    for text in texts:
        if not (match := _EASTERN_MIDNIGHT.search(with_clock(text))):
            return
        hours.add(match[1])
    if hours == {"00"}:
        return
    counts = np.bincount(weekday_of(days), minlength=7)
    sundays = counts[_SUNDAY] > 4 * counts[[_FRIDAY, _SATURDAY]].sum()
    month_ends = len(days) > 1 and ((days + 1).astype("datetime64[M]") == days + 1).all()
    if sundays or month_ends or hours in _EUROPE:
        sign = ", with rows on Sundays and not on Fridays" * bool(sundays)
        warnings.warn(
            f"{source}: the stamps are at {' or '.join(sorted(hours))} o'clock{sign}. If they are local "
            "midnights turned into UTC, rows are dated a day early. Convert them back to the market's "
            "time zone, or write the dates alone.",
            SgdlmWarning,
            stacklevel=2,
        )
