"""Whether a store is current and sound, judged from its last rows.

A finding needs attention only if someone should act on it today. What any real market does, such as a halt,
a delisting or a large move, is for information.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.inputs.calendar import after_long_gaps, beyond_table, in_table, sessions_between
from sgdlm.inputs.portfolios import Portfolios, unvalued_holdings
from sgdlm.inputs.reading.levels import sign_of_levels
from sgdlm.inputs.spacing import BUSINESS_WEEK, Clock, Spacing, row_name, weekday_of
from sgdlm.inputs.splits import suspected_splits
from sgdlm.inputs.status import Status
from sgdlm.model.constants import COLLAPSED_SHARE
from sgdlm.runs.migration import open_any_format
from sgdlm.store import lock
from sgdlm.store.note import read_note
from sgdlm.store.reader import LastCommit
from sgdlm.store.root import StorePath, local_path
from sgdlm.store.states import read_state
from sgdlm.store.vintages import describe_changes
from sgdlm.values.kinds import kind_of
from sgdlm.wording import listing

RECENT_DAYS = 20
_ROWS_THAT_SHOW_LEVELS = 250
# One day, for a run that is due after midnight. Without a calendar, holidays count as trading days.
_MAX_AGE_WITH_CALENDAR, _MAX_AGE_WITHOUT = 1, 3
_MAX_AGE_IF_SLOWER = 2  # A month's figures may be dated on its first day, and come out weeks after its last.
_WIDESPREAD_SHARE = 0.25
# Just under the log-return of a three-for-two split.
_SPLIT_SIZE = 0.4
_SD_OVER_MEDIAN, _FEWEST_MOVES = 1.5, 5  # of absolute moves
_DAY = np.timedelta64(1, "D")
_NOT_FORECAST = Status.NOT_LISTED | Status.WARMING_UP | Status.DELISTED
_HARMLESS = np.uint16(Status.SPANS_GAP | Status.CLOSED | Status.BREAK)


@dataclass(frozen=True)
class Finding:
    """`series` and `days` list in full what `text` may abridge."""

    subject: str
    text: str
    attention: bool = False
    series: Sequence[str] = ()
    days: Sequence[str] = ()


@dataclass(frozen=True)
class Health:
    model: str
    first_day: str
    last_day: str
    days: int
    series: int
    age: int  # rows that were due after the last day and before today
    writer: str | None
    settings: dict[str, Any]
    findings: list[Finding]

    @property
    def healthy(self) -> bool:
        return not any(finding.attention for finding in self.findings)


def check_health(store: StorePath, *, max_age: int | None = None, today: date | None = None) -> Health:
    """Examine an SGDLM's store or a baseline's, without changing it or holding up its writer."""
    path = local_path(store)
    commit = open_any_format(path)
    stored = commit.dataset
    settings = json.loads(stored.attrs.get("settings", "{}"))
    calendar, times = settings.get("calendar"), stored["time"].values
    spacing = Spacing.of(times)
    if (saved := stored.attrs.get("spacing", spacing.name)) != spacing.name:
        spacing = Spacing.like(times[-1], saved)
    calendar = calendar if spacing.daily else None
    yesterday = np.datetime64(today or date.today()) - _DAY
    age = _rows_due(times, yesterday, calendar, spacing)
    covered = calendar and in_table(calendar, np.array([times[-1], yesterday])).all()
    writer = lock.holder(path)
    findings = [
        _staleness(age, max_age, calendar if covered else None, spacing),
        Finding("writer", f"being written by {writer}" if writer else "none at work"),
        *_last_run(commit),
        *_dated_ahead(times, yesterday + _DAY, spacing),
        *_gaps(times[-RECENT_DAYS - 1 :], calendar, spacing),
        *_contents(commit, stored.isel(time=slice(-RECENT_DAYS, None)), settings),
    ]
    if calendar and not covered:
        findings.append(Finding("calendar", beyond_table(calendar)))
    if settings.get("values") == "prices":
        findings += _mistaken_levels(stored)
    first, last = _dates(times[[0, -1]])
    size = len(times), stored.sizes["series"]
    return Health(stored.attrs["model"], first, last, *size, age, writer, settings, findings)


def _rows_due(times: np.ndarray, until: np.datetime64, calendar: str | None, spacing: Spacing) -> int:
    week = np.isin(np.arange(7), weekday_of(times[-RECENT_DAYS:]))
    if len(times) < RECENT_DAYS:  # Too few rows to show every weekday that trades.
        week |= BUSINESS_WEEK
    due = Clock(spacing, week, times[-1]).following(times[-1], max((until - times[-1]) // _DAY, 0), calendar)
    return int((due <= until).sum())


def _staleness(age: int, max_age: int | None, calendar: str | None, spacing: Spacing) -> Finding:
    if not spacing.daily:
        usual, unit = _MAX_AGE_IF_SLOWER, f"{spacing.name} row"
    elif calendar:
        usual, unit = _MAX_AGE_WITH_CALENDAR, f"{calendar} trading day"
    else:
        usual, unit = _MAX_AGE_WITHOUT, "business day"
    max_age = usual if max_age is None else max_age
    text = f"{_count(age, unit)} behind"
    advice = ". Check that the nightly run and its input arrive, or raise --max-age" if age > max_age else ""
    return Finding("staleness", f"{text}, of {max_age:,} allowed{advice}", age > max_age)


def _last_run(commit: LastCommit) -> Iterator[Finding]:
    if note := read_note(commit.store, commit.root.state):
        yield Finding("last run", note, attention=True)


def _dated_ahead(times: np.ndarray, today: np.datetime64, spacing: Spacing) -> Iterator[Finding]:
    """Find rows that cannot be known yet. One may bear the last day of the period that has begun."""
    if days := _dates(times[times > today + spacing.days_a_row * _DAY]):
        text = (
            f"rows are dated in the future: {listing(days)}. If that is a mistake, `sgdlm rewind` to before"
        )
        yield Finding("dates", f"{text} them", True, days=days)


def _revisions(commit: LastCommit) -> Iterator[Finding]:
    if not commit.root.revisions:
        return
    count, last = len(commit.root.revisions), commit.root.revisions[-1]
    changes = read_state(commit.store, last.changes)
    what = describe_changes(changes["time"], changes["series"], kind_of(commit.dataset).wording.noun)
    text = f"{count:,} so far, which `sgdlm.revisions` lists; the last, at {last.made}, changed {what}"
    series, days = np.unique(changes["series"]).tolist(), _dates(np.unique(changes["time"]))
    yield Finding("revisions", text, series=series, days=days)


def _gaps(times: np.ndarray, calendar: str | None, spacing: Spacing) -> Iterator[Finding]:
    if len(times) < 2:
        return
    if not spacing.daily and (late := spacing.rows_skipped(times[0], times[1:], None) > 0).any():
        days = _dates(times[1:][late])
        text = f"a {spacing.row_name} or more is skipped before {listing(days)}"
        yield Finding("gaps", text, bool(late[-1]), days=days)
        return
    if calendar:
        skipped = np.setdiff1d(sessions_between(calendar, times[0], times[-1]), times)
        if days := _dates(skipped):
            text = f"no row for {listing(days)}, when {calendar} traded"
            yield Finding("gaps", text, bool(skipped[-1] > times[-2]), days=days)
    if days := _dates(after_long_gaps(times, calendar)):
        yield Finding("gaps", f"an unusually long gap comes before {listing(days)}", days=days)


def _contents(commit: LastCommit, recent: xr.Dataset, settings: dict[str, Any]) -> list[Finding]:
    try:
        commit.check_files()
        commit.check()
    except InputError as error:
        return [Finding("state", str(error), attention=True)]
    try:
        return [
            Finding("state", "no saved state or chunk is missing, and the latest are whole"),
            *_revisions(commit),
            *_forecasts(recent, settings.get("forecast_from")),
            *_withheld_horizons(recent),
            *_withheld_portfolios(recent, settings.get("portfolios", {})),
            *_sample_sizes(recent, settings.get("importance_draws")),
            *_fallbacks(recent, settings.get("recouple")),
            *_flagged_series(recent),
            *_jumps(recent),
            *(_splits(recent) if kind_of(recent).can_split else ()),
        ]
    except InputError as error:
        return [Finding("state", str(error), attention=True)]


def _mistaken_levels(stored: xr.Dataset) -> Iterator[Finding]:
    """Note prices that look like levels. It is no alarm: the owner may have confirmed the reading."""
    with suppress(RuntimeError, ValueError):  # `_contents` reports damage that the next run would meet.
        if sign := sign_of_levels(stored["observed"][-_ROWS_THAT_SHOW_LEVELS:].values):
            advice = "To forecast them as they are, run with --values levels into a new store"
            yield Finding("values", f"they were read as prices, but {sign}. {advice}")


def _forecasts(recent: xr.Dataset, start: str | None) -> Iterator[Finding]:
    last = recent.isel(time=-1)
    if start and last["time"].values < np.datetime64(start):
        yield Finding("forecasts", f"none are due before {start}")
        return
    finite = np.isfinite(last["forecast_mean"].values + last["forecast_sd"].values)
    issued = finite[: max(_horizons_issued(finite), 1)].all(axis=0)
    if names := _names(recent, ~issued & (last["status"].values & ~_HARMLESS == 0)):
        yield Finding("forecasts", f"not finite in the last row for {listing(names)}", True, names)
    else:
        yield Finding("forecasts", f"issued for {issued.sum():,} series in the last row")


def _horizons_issued(finite: np.ndarray) -> int:
    """Count the horizons in `finite` (horizon, series). Wild ones are withheld from all, to the end."""
    return int(np.nonzero(finite)[0].max(initial=-1)) + 1


def _withheld_horizons(recent: xr.Dataset) -> Iterator[Finding]:
    """Note the days with withheld horizons. It is no alarm, as a store's horizon cannot be changed."""
    longest = np.array([_horizons_issued(day) for day in np.isfinite(recent["forecast_sd"].values)])
    horizon = recent.sizes["horizon"]
    withheld = (longest > 0) & (longest < horizon)
    if days := _dates(recent["time"].values[withheld]):
        text = (
            f"the paths ran wild on {listing(days)}, so later horizons are withheld; "
            f"on {days[-1]} the longest that holds is {longest[withheld][-1]} of {horizon}"
        )
        yield Finding("horizons", text, days=days)


def _withheld_portfolios(recent: xr.Dataset, portfolios: Portfolios) -> Iterator[Finding]:
    """Find the portfolios without a figure in the last row. One that has long had none is no alarm."""
    if "value_at_risk" not in recent or not portfolios or recent["forecast_sd"][-1].isnull().all():
        return
    issued = np.isfinite(recent["value_at_risk"].values).all(axis=-1)
    if books := recent["portfolio"].values[~issued[-1]].tolist():
        forecast = _names(recent, recent["status"].values[-1] & _NOT_FORECAST == 0)
        names = sorted(unvalued_holdings({book: portfolios.get(book, {}) for book in books}, forecast))
        text = f"no value at risk in the last row for {listing(books)}"
        text += f", since {listing(names)} have no forecast. Check their prices" if names else ""
        yield Finding("portfolios", text, bool(issued[:, ~issued[-1]].any()), names)


def _sample_sizes(recent: xr.Dataset, draws: int | None) -> Iterator[Finding]:
    if "ess" not in recent or not draws or np.isnan(ess := recent["ess"].values).all():
        return
    text = (
        f"median {np.nanmedian(ess):,.0f} and least {np.nanmin(ess):,.0f} of {draws:,} draws "
        f"over the last {_count(len(ess), row_name(recent.attrs))}"
    )
    collapsed = ess < COLLAPSED_SHARE * draws
    if days := _dates(recent["time"].values[collapsed]):
        text += f"; collapsed on {listing(days)}"
    yield Finding("ess", text, _current_or_frequent(collapsed), days=days)


def _fallbacks(recent: xr.Dataset, wanted: str | None) -> Iterator[Finding]:
    if "recoupling" not in recent or not wanted:
        return
    served = recent["recoupling"].values
    if days := _dates(recent["time"].values[served != wanted]):
        others = " and ".join(sorted(set(served.tolist()) - {wanted}))
        # Either real method gives a sound posterior; a day with neither does not.
        unrecoupled = (served == "none") & (served != wanted)
        text = f"{others} served in place of {wanted} on {listing(days)}"
        yield Finding("fallbacks", text, _current_or_frequent(unrecoupled), days=days)


def _current_or_frequent(troubled: np.ndarray) -> bool:
    return bool(troubled[-1] or troubled.sum() > _WIDESPREAD_SHARE * RECENT_DAYS)


def _flagged_series(recent: xr.Dataset) -> Iterator[Finding]:
    status = recent["status"].values
    live = status[-1] & _NOT_FORECAST == 0
    for flag in (Status.MISSING, Status.STALE, Status.DUPLICATE, Status.DELISTED, Status.WARMING_UP):
        raised = status & flag != 0
        now, before = _names(recent, raised[-1]), _names(recent, raised.any(axis=0) & ~raised[-1])
        parts = [f"{listing(now)} in the last row"] if now else []
        if before:
            parts.append(
                f"{listing(before)} earlier in the last {_count(len(status), row_name(recent.attrs))}"
            )
        # Many series that go quiet together point to the feed; a peg or a halt of long standing does not.
        sudden = (raised[-1] & live & ~raised[:-1].all(axis=0)).sum()
        outage = flag in Status.MISSING | Status.STALE and sudden > max(2, _WIDESPREAD_SHARE * live.sum())
        if parts:
            yield Finding(flag_name(flag), "; ".join(parts), bool(outage), now + before)


def _jumps(recent: xr.Dataset) -> Iterator[Finding]:
    jumped = recent["status"].values & Status.JUMP != 0
    if not jumped.any():
        return
    observed, dates, names = recent["observed"].values, _dates(recent["time"].values), recent["series"].values
    cells = sorted(zip(*np.nonzero(jumped), strict=True), key=lambda at: (-at[0], -abs(observed[at])))
    kind = kind_of(recent)
    text = f"{kind.wording.noun}s of " + listing(
        [f"{observed[i, j]:+.3g} in {names[j]} on {dates[i]}" for i, j in cells]
    )
    declared = recent["status"].values[-1] & Status.BREAK != 0
    large = (np.abs(observed[-1]) > _SPLIT_SIZE) | (not kind.can_split)
    suspicious = bool((jumped[-1] & ~declared & large).any())
    if suspicious:
        text += ". If that is a split or a bad price, correct it in the input, or declare it with --events"
    days = _dates(recent["time"].values[jumped.any(axis=1)])
    yield Finding("jumps", text, suspicious, _names(recent, jumped.any(axis=0)), days)


def _splits(recent: xr.Dataset) -> Iterator[Finding]:
    """Find moves that fit a split, measuring each day against the other recent ones."""
    observed, dates, names = recent["observed"].values, _dates(recent["time"].values), recent["series"].values
    moves = np.ma.masked_equal(np.abs(np.nan_to_num(observed)), 0)
    sd = _SD_OVER_MEDIAN * np.ma.median(moves, axis=0).filled(0) * (moves.count(axis=0) >= _FEWEST_MOVES)
    explained = recent["status"].values & (Status.BREAK | Status.SPANS_GAP) != 0
    found = [
        (row, j, ratio)
        for row, returns in enumerate(np.where(explained, np.nan, observed))
        for j, ratio in suspected_splits(returns, sd).items()
    ]
    if found:
        text = "moves that fit a split: " + listing(
            [f"{names[j]} {ratio} on {dates[row]}" for row, j, ratio in found[::-1]]
        )
        text += ". If they are splits, declare them with --events"
        series, days = ({names[j] for _, j, _ in found}, {dates[row] for row, *_ in found})
        yield Finding("splits", text, dates[-1] in days, sorted(series), sorted(days))


def flag_name(flag: Status) -> str:
    return str(flag.name).lower().replace("_", " ")


def _names(recent: xr.Dataset, chosen: np.ndarray) -> list[str]:
    return recent["series"].values[chosen].tolist()


def _dates(times: np.ndarray) -> list[str]:
    return np.datetime_as_string(times, "D").tolist()


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
