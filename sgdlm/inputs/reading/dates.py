"""Parse dates in any common spelling, deciding the order of day and month once for a whole column."""

import re
from calendar import monthrange
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sgdlm.config import DateOrder
from sgdlm.errors import InputError, warn
from sgdlm.inputs.spacing import weekday_of
from sgdlm.model.arrays import Flags

# A row stands for its local trading day, so the hour and the offset are left out.
_CLOCK = re.compile(r"(?:T|,?\s+)\d{1,2}:\d\d.*$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?")
_COMPACT_WITH_CLOCK = re.compile(r"((?:19[89]|20\d)\d[01]\d[0-3]\d)[ T]?([0-2]\d):?([0-5]\d)(?:[0-5]\d)?")
# Seconds since 1970, from 1973 on, or thousandths, millionths or billionths of them.
_EPOCH = re.compile(r"([1-9]\d{8}|[1-3]\d{9})(?:\d{3}){0,3}(?:\.\d+)?")
_YEAR = r"(?P<year>(?:18|19|20)\d\d)"
_NUMBERED, _NAMED = r"(?P<month>0[1-9]|1[0-2])", r"(?P<month>[^\W\d_]{3,9})\.?"
_EAST_ASIAN = re.compile(r"(\d{4})\s*[年년]\s*(\d\d?)\s*[月월]\s*(?:(\d\d?)\s*[日일])?")
_ISO_LINES = re.compile(r"(?:(?:1[7-9]|2[01])[0-9]{2}-[0-9]{2}-[0-9]{2}\n)++")
_SAS = re.compile(r"(\d\d)([A-Za-z]{3})(\d{4})")
_SERIAL = re.compile(r"([1-7]\d{4})(?:[.,]\d+)?")
_PART = r"(\d{1,4}|[^\W\d_]{3,9})(?:st|nd|rd|th)?"
_THREE_PARTS = re.compile(rf"{_PART}([-/.,\s]+){_PART}([-/.,\s]+)(\d{{1,4}})\.?")
_MONTH_NAMES = "jan,feb,mar mär mrz,apr,may mai,jun,jul,aug,sep,oct okt,nov,dec dez"
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split(","), 1) for name in names.split()}
_MONTH, _QUARTER, _MOST_OF_A_YEAR = 28, 92, 300  # in days
# Midnight east of Greenwich, in UTC or without a zone.
_EASTERN_MIDNIGHT = re.compile(r"[T ](00|1\d|2[0-3]):[03]0(?::00(?:\.0+)?)? ?(?:Z|UTC|GMT|\+00:?(?:00)?)?$")
_FRIDAY, _SATURDAY, _SUNDAY = 4, 5, 6
_EUROPE = ({"22", "23"}, {"23", "00"})  # in summer and in winter
_POSITIONS: dict[DateOrder, tuple[int, int, int]] = {  # of the year, the month and the day
    "day-first": (2, 1, 0),
    "month-first": (2, 0, 1),
    "year-first": (0, 1, 2),
}
_LONGEST = 80  # characters
_EXCEL_EPOCH = date(1899, 12, 30)
_YEARS = range(1700, 2262)  # what nanosecond times can hold

Parts = tuple[str, str, str]


class _DateError(Exception):
    """Holds the index of a text, and what is wrong with it."""


class Form(Enum):
    DAY = "a day"
    SERIAL = "a day's number"  # Excel's, or seconds since 1970
    MONTH = "a month"
    QUARTER = "a quarter"
    YEAR = "a year"

    @property
    def unit(self) -> "Form":
        return Form.DAY if self is Form.SERIAL else self


class Spelling(NamedTuple):
    parts: Parts
    order: DateOrder | None  # if the spelling shows it
    form: Form = Form.DAY


_PERIODS = [
    (Form.YEAR, re.compile(rf"{_YEAR}(?:\.0| \[YR\d{{4}}\])?")),
    (Form.MONTH, re.compile(rf"{_YEAR}[-/M]?{_NUMBERED}(?:\.0)?", re.IGNORECASE)),
    (Form.MONTH, re.compile(rf"{_YEAR}M(?P<month>[1-9])", re.IGNORECASE)),
    (Form.MONTH, re.compile(rf"{_NUMBERED}[-/]{_YEAR}")),
    (Form.MONTH, re.compile(rf"{_YEAR}[-/ ]{_NAMED}")),
    (Form.MONTH, re.compile(rf"{_NAMED}[-/ ]{_YEAR}")),
    (Form.QUARTER, re.compile(rf"{_YEAR}[-/: ]?Q(?P<quarter>[1-4])", re.IGNORECASE)),
    (Form.QUARTER, re.compile(rf"Q(?P<quarter>[1-4])[-/ ]?{_YEAR}", re.IGNORECASE)),
]


def _expanded(text: str) -> str:
    """Write a timestamp that is one long number as a date and a time."""
    if match := _COMPACT_WITH_CLOCK.fullmatch(text):
        return f"{match[1]} {match[2]}:{match[3]}"
    if match := _EPOCH.fullmatch(text):
        return str(datetime(1970, 1, 1) + timedelta(seconds=int(match[1])))
    return text


@lru_cache(2**16)
def _split(text: str) -> Spelling | None:
    bare = text.strip(" '\"\t\xa0")
    text = _WEEKDAY.sub("", _CLOCK.sub("", _expanded(bare)))
    if match := _EAST_ASIAN.fullmatch(text):
        text = "-".join(part.zfill(2) for part in match.groups() if part)
    if match := _SAS.fullmatch(text):
        text = "-".join(match.groups())
    if match := _SERIAL.fullmatch(text):
        text = str(_EXCEL_EPOCH + timedelta(int(match[1])))
    if spelling := _of_day(text):
        is_number = _SERIAL.fullmatch(bare) or _EPOCH.fullmatch(bare)
        return spelling._replace(form=Form.SERIAL) if is_number else spelling
    return _of_period(text)


def _of_day(text: str) -> Spelling | None:
    if match := _COMPACT.fullmatch(text):
        return Spelling((match[1], match[2], match[3]), "year-first")
    if not (match := _THREE_PARTS.fullmatch(text)):
        return None
    first, second, third = match[1], match[3], match[5]
    if first.isdecimal() and second.isdecimal():
        if match[2] != match[4] or "," in match[2] or len(second) > 2 or len(third) == 3:
            return None
        return Spelling((first, second, third), "year-first" if len(first) == 4 else None)
    if second.isdecimal() and (month := _MONTHS.get(first[:3].lower())):
        return Spelling((str(month), second, third), "month-first")
    if first.isdecimal() and (month := _MONTHS.get(second[:3].lower())):
        return Spelling((first, str(month), third), "year-first" if len(first) == 4 else "day-first")
    return None


def _of_period(text: str) -> Spelling | None:
    """Parse a month, quarter or year as its last day, when its value is known."""
    for form, pattern in _PERIODS:
        if match := pattern.fullmatch(text):
            found = match.groupdict()
            name = found.get("month") or str(3 * int(found.get("quarter", 4)))
            if month := int(name) if name.isdecimal() else _MONTHS.get(name[:3].lower()):
                last = monthrange(int(found["year"]), month)[1]
                return Spelling((found["year"], str(month), str(last)), "year-first", form)
    return None


def form_of(text: str) -> Form | None:
    return spelling.form if len(text) < _LONGEST and (spelling := _split(text)) else None


def is_spelt_out(text: str) -> bool:
    """Tell whether the text is a date that could hardly be a value, as 2024 or 45323 could."""
    form = form_of(text)
    return form is Form.DAY or (form in (Form.MONTH, Form.QUARTER) and not re.fullmatch(r"[\d.]+", text))


def is_like(text: str, form: Form) -> bool:
    """Tell whether the text could be a date in a column of that form."""
    return (own := form_of(text)) is not None and own.unit is form.unit


@lru_cache(2**16)
def _day(parts: Parts, order: DateOrder) -> date | None:
    year, month, day = (int(parts[position]) for position in _POSITIONS[order])
    if len(parts[_POSITIONS[order][0]]) == 2:
        year += 2000 if 2000 + year <= date.today().year + 1 else 1900
    try:
        return date(year, month, day) if year in _YEARS else None
    except ValueError:
        return None


@lru_cache(4)  # The files of a folder often have the same column of dates.
def are_dates(texts: tuple[str, ...]) -> Flags:
    """Flag the texts that are dates of the same unit as the first date among them."""
    if _are_iso(texts):
        return np.ones(len(texts), bool)
    form = next(filter(None, map(form_of, texts)), Form.DAY)
    return np.array([is_like(text, form) for text in texts], bool)


def parse_dates(
    texts: Sequence[str],
    place: Callable[[int], str],
    order: DateOrder | None = None,
    fallback: DateOrder | None = None,
    way_out: str = "Pass --date-order day-first or --date-order month-first.",
) -> tuple[np.ndarray, DateOrder | None]:
    """Return the days, and the order taken if their spelling leaves it open. `place` locates a bad text."""
    try:
        return _parse(tuple(texts), order, fallback, way_out)
    except _DateError as error:
        index, problem = error.args
        raise InputError(f"{place(index)}: {texts[index]!r:.40} {problem}") from None


@lru_cache(4)  # as for `are_dates`
def _parse(
    texts: tuple[str, ...], order: DateOrder | None, fallback: DateOrder | None, way_out: str
) -> tuple[np.ndarray, DateOrder | None]:
    if _are_iso(texts):
        with suppress(ValueError):
            return np.array(texts, "datetime64[D]"), None
    spelled = [spelling for spelling in map(_split, texts) if spelling]
    if len(spelled) < len(texts):
        raise _DateError(list(map(_split, texts)).index(None), "is not a date. Write dates as YYYY-MM-DD.")
    if not (alike := are_dates(texts)).all():
        bad = int(alike.argmin())
        unit, first_unit = spelled[bad].form.unit.value, spelled[0].form.unit.value
        raise _DateError(bad, f"is {unit}, but the first row has {first_unit}. Correct or delete it.")
    if spelled and spelled[0].form is Form.MONTH:
        _check_months([(int(year), int(month)) for (year, month, _), _, _ in spelled], texts[0])
    unsettled = {index: parts for index, (parts, shown, _) in enumerate(spelled) if not shown}
    if unsettled and not order:
        first = next(iter(unsettled))
        custom: DateOrder | None = "day-first" if "." in texts[first][:3] else None
        doubt = _DateError(first, f"may have the day or the month first, and no other row tells. {way_out}")
        order = _find_order(list(unsettled.values()), fallback or custom, doubt)
    days = [_day(parts, shown or order or "day-first") for parts, shown, _ in spelled]
    if None in days:
        bad = days.index(None)
        read = spelled[bad].order or order
        raise _DateError(bad, f"is not a date when read {read}. Correct it. If the order is wrong: {way_out}")
    ordinals = np.array([day.toordinal() for day in days if day], np.int64) - date(1970, 1, 1).toordinal()
    return ordinals.astype("datetime64[D]"), order if unsettled else None


def _check_months(months: list[tuple[int, int]], first: str) -> None:
    """Refuse quarters (202401 to 202404) and fiscal years (2001-02) that are written like months."""
    years, numbers = map(set, zip(*months, strict=True))
    quarters = len(years) > 1 and numbers == {1, 2, 3, 4}
    fiscal = len(years) > 1 and all(month == (year + 1) % 100 for year, month in months)
    if (quarters or fiscal) and not re.search("[a-ln-z]", first, re.IGNORECASE):
        unit = "quarters" if quarters else "fiscal years"
        advice = "Write each as its last day, such as 2024-03-31."
        raise _DateError(0, f"is written like a month, but the rows seem to be {unit}. {advice}")


def _are_iso(texts: Sequence[str]) -> bool:
    return bool(_ISO_LINES.fullmatch("\n".join(texts) + "\n"))


def parse_other_dates(texts: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
    """Parse the dates of a side table, such as events, to which --date-order does not apply."""
    return parse_dates(texts, place, way_out="Write dates as YYYY-MM-DD.")[0]


def _find_order(dates: list[Parts], fallback: DateOrder | None, refusal: Exception) -> DateOrder | None:
    readings = {order: [_day(parts, order) for parts in dates] for order in _POSITIONS}
    failures = {order: days.count(None) for order, days in readings.items()}
    possible = [order for order, count in failures.items() if count == min(failures.values())]
    # With two-digit years, nearly any date can be read year first: the right reading is the compact one.
    if "year-first" in possible and len(possible) > 1:
        years = {order: len({day.year for day in readings[order] if day}) for order in possible}
        if years["year-first"] == 1 and all(years[order] > 2 for order in possible[:-1]):
            return "year-first"
        if fallback != "year-first" or years["year-first"] > 2:
            possible.remove("year-first")
    if fallback in possible:
        return fallback
    if len(possible) == 1 or min(failures.values()):
        return possible[0]
    if readings["day-first"] == readings["month-first"]:
        return None
    # Months or quarters over several years, read the wrong way, are some days of each January.
    steps = {
        order: np.diff(np.unique(np.array(readings[order], "datetime64[D]"))).astype(int)
        for order in possible
    }
    even = [order for order, each in steps.items() if each.max(initial=0) <= _QUARTER]
    if len(even) == 1 and max(each.max(initial=0) for each in steps.values()) >= _MOST_OF_A_YEAR:
        regular = steps[even[0]].min() >= _MONTH
        if regular and len({day.year for day in readings[even[0]] if day}) > 1:
            return even[0]
    raise refusal


def warn_if_shifted(texts: Sequence[str], days: np.ndarray, source: str) -> None:
    """Warn if the timestamps look like local midnights turned into UTC, which fall on the day before."""
    hours = set()
    for text in texts:
        if not (match := _EASTERN_MIDNIGHT.search(_expanded(text))):
            return
        hours.add(match[1])
    if hours == {"00"}:
        return
    counts = np.bincount(weekday_of(days), minlength=7)
    sundays = counts[_SUNDAY] > 4 * counts[[_FRIDAY, _SATURDAY]].sum()
    morrows = days + np.timedelta64(1, "D")
    month_ends = len(days) > 1 and (morrows.astype("datetime64[M]") == morrows).all()
    if sundays or month_ends or hours in _EUROPE:
        sign = ", with rows on Sundays and not on Fridays" * bool(sundays)
        warn(
            f"{source}: the stamps are at {' or '.join(sorted(hours))} o'clock{sign}. If they are local "
            "midnights turned into UTC, rows are dated a day early. Convert them back to the market's "
            "time zone, or write the dates alone."
        )
