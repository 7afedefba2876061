"""Dates in any common spelling, with the order of day and month decided once for all of them."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np

from sgdlm.config import DateOrder
from sgdlm.errors import InputError

# A row stands for its local trading day, so the hour and the offset are left out.
_CLOCK = re.compile(r"(?:T|,?\s+)\d{1,2}:\d\d.*$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?")
_SERIAL = re.compile(r"([1-7]\d{4})(?:[.,]\d+)?")
_PART = r"(\d{1,4}|[^\W\d_]{3,9})(?:st|nd|rd|th)?"
_THREE_PARTS = re.compile(rf"{_PART}([-/.,\s]+){_PART}([-/.,\s]+)(\d{{1,4}})\.?")
_MONTH_NAMES = "jan,feb,mar mär mrz,apr,may mai,jun,jul,aug,sep,oct okt,nov,dec dez"
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split(","), 1) for name in names.split()}
_MONTH, _QUARTER, _MOST_OF_A_YEAR = 28, 92, 300  # in days
_POSITIONS: dict[DateOrder, tuple[int, int, int]] = {  # of the year, the month and the day
    "day-first": (2, 1, 0),
    "month-first": (2, 0, 1),
    "year-first": (0, 1, 2),
}
_EXCEL_EPOCH = date(1899, 12, 30)
_YEARS = range(1700, 2262)  # what nanosecond times can hold

Parts = tuple[str, str, str]


def _split(text: str, serials: bool = True) -> tuple[Parts, DateOrder | None] | None:
    """Three numbers, and their order if the spelling shows it."""
    text = _WEEKDAY.sub("", _CLOCK.sub("", text.strip(" '\"\t\xa0")))
    if match := _COMPACT.fullmatch(text):
        return (match[1], match[2], match[3]), "year-first"
    if serials and (match := _SERIAL.fullmatch(text)):
        return _split(str(_EXCEL_EPOCH + timedelta(int(match[1]))))
    if not (match := _THREE_PARTS.fullmatch(text)):
        return None
    first, second, third = match[1], match[3], match[5]
    if first.isdecimal() and second.isdecimal():
        if match[2] != match[4] or "," in match[2] or len(second) > 2 or len(third) == 3:
            return None
        return (first, second, third), "year-first" if len(first) == 4 else None
    if second.isdecimal() and (month := _MONTHS.get(first[:3].lower())):
        return (str(month), second, third), "month-first"
    if first.isdecimal() and (month := _MONTHS.get(second[:3].lower())):
        return (first, str(month), third), "year-first" if len(first) == 4 else "day-first"
    return None


def looks_like_date(text: str, serials: bool = True) -> bool:
    return _split(text, serials) is not None


def _day(parts: Parts, order: DateOrder) -> date | None:
    year, month, day = (int(parts[position]) for position in _POSITIONS[order])
    if len(parts[_POSITIONS[order][0]]) == 2:
        year += 2000 if 2000 + year <= date.today().year + 1 else 1900
    try:
        return date(year, month, day) if year in _YEARS else None
    except ValueError:
        return None


def parse_dates(
    texts: Sequence[str],
    place: Callable[[int], str],
    order: DateOrder | None = None,
    fallback: DateOrder | None = None,
    way_out: str = "Pass --date-order day-first or --date-order month-first.",
) -> tuple[np.ndarray, DateOrder | None]:
    """The days, and the order that was taken if their spelling leaves it open."""
    spelled = []
    for index, text in enumerate(texts):
        if (split := _split(text)) is None:
            raise InputError(f"{place(index)}: {text!r:.40} is not a date. Write dates as YYYY-MM-DD.")
        spelled.append(split)
    unsettled = {index: parts for index, (parts, shown) in enumerate(spelled) if not shown}
    if unsettled and not order:
        first = next(iter(unsettled))
        habit: DateOrder | None = "day-first" if "." in texts[first][:3] else None
        doubt = (
            f"{place(first)}: {texts[first]!r} may have the day or the month first, and no other row tells."
        )
        order = _find_order(list(unsettled.values()), fallback or habit, f"{doubt} {way_out}")
    days = [_day(parts, shown or order or "day-first") for parts, shown in spelled]
    if None in days:
        bad = days.index(None)
        raise InputError(
            f"{place(bad)}: {texts[bad]!r} is not a date when read {spelled[bad][1] or order}. "
            f"Correct it. If the order is wrong: {way_out}"
        )
    return np.array(days, dtype="datetime64[D]"), order if unsettled else None


def parse_other_dates(texts: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
    """Of a table beside the input, to which --date-order does not apply."""
    return parse_dates(texts, place, way_out="Write dates as YYYY-MM-DD.")[0]


def _find_order(dates: list[Parts], fallback: DateOrder | None, refusal: str) -> DateOrder | None:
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
    raise InputError(refusal)
