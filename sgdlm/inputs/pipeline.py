"""From an input and its declared events to the days that a store lacks. A new store has an empty past."""

import logging
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sgdlm.config import READ_SETTINGS, Config
from sgdlm.errors import warn
from sgdlm.inputs import corrections, intake, late_events, scale
from sgdlm.inputs.calendar import warn_beyond_table
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.events import read_events
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.quotes import Quotes, Source, load_quotes
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.inputs.renames import renamed_labels
from sgdlm.inputs.spacing import Spacing


class Past(NamedTuple):
    """What a store holds already."""

    rows: xr.Dataset
    history: MarketHistory
    log: EventLog
    reading: ReadOptions  # how its first input was written, which settles only what a later one leaves open

    @staticmethod
    def empty() -> "Past":
        labels = {"time": np.empty(0, "datetime64[ns]"), "series": np.empty(0, object)}
        rows = xr.Dataset({"observed": (tuple(labels), np.empty((0, 0)))}, labels)
        return Past(rows, MarketHistory.blank(0, Spacing()), EventLog(), ReadOptions())


class Input(NamedTuple):
    quotes: Quotes  # all of its days, as the events correct them
    new: Quotes  # those that the store may take
    past: Past  # under tonight's names, and with tonight's events in its log
    held_back: str | None = None  # why rows with new values are not among the `new` ones
    ignored: xr.DataArray | None = None  # (time, series) one where an event has emptied a cell of `quotes`


def reading_of(config: Config) -> dict[str, Any]:
    """Pick the settings that say how an input is written."""
    return config.model_dump(include=set(READ_SETTINGS))


def read_input(source: Source, config: Config, past: Past | None = None) -> Input:
    """Read `source` as `config` says, apply the events, and warn of what looks wrong."""
    rows, history, before, fallback = past or Past.empty()
    quotes, overlap = _on_stores_scale(source, config, fallback, rows["observed"])
    names = frozenset([*history.series, *quotes.table["series"].values.tolist()])
    spelling = ReadOptions(encoding=config.encoding or fallback.encoding, series=names)
    log = before.with_file(read_events(config.events, spelling), history.time) if config.events else before
    times = quotes.table["time"].values
    history = history if past else history._replace(spacing=Spacing.of(times))
    if stray := past and intake.stray_first_row(quotes.table, rows["time"].values, history.spacing):
        quotes = quotes.with_table(quotes.table[1:])
    dated = intake.believable_dates(times, config, history)
    log = log.as_of(np.fmax(dated.last, history.time))
    history = history._replace(series=renamed_labels(history.series, log.renames_since(before)))
    rows = rows.assign_coords(series=np.array(history.series, dtype=object))
    calendar = config.calendar if history.spacing.daily else None

    quotes = corrections.under_new_names(quotes, log, history.series)
    cells, raw = late_events.ignored_cells(quotes, log, rows, history), quotes.table
    quotes = offered = corrections.without_ignored(quotes, cells)
    ignored = (raw.notnull() & quotes.table.isnull()).astype(np.float32) if cells else None
    if calendar:
        quotes = corrections.on_sessions(quotes, calendar, rows["time"].values)
    new = intake.new_days(quotes, history, config).until(dated.last)
    new, splits = corrections.with_splits_undone(new, log, history.last_returns)
    # A break from before a new store's first row leaves it nothing to forget.
    breaks = [
        each for each in late_events.breaks_to_come(log, before, rows) if past or each[0].time >= times[0]
    ]
    whole = dated if dated.asked else intake.delivered(new, history)
    new = corrections.with_breaks(new.until(whole.last), breaks)
    reasons = [reason for reason in (stray, dated.reason, whole.reason) if reason]
    if past and not (reasons or len(new.observed)):
        reasons += filter(None, [intake.why_none_is_taken(offered.until(dated.last), history, calendar)])
    for reason in reasons:
        warn(reason)

    if past:
        scale.check_size(new, history.returns, history.series, overlap, config.percent is not None)
    if calendar:
        warn_beyond_table(calendar, new.observed["time"].values, config.horizon)
    corrections.report_splits(splits)
    corrections.warn_unknown_series(log, before, [*history.series, *quotes.table["series"].values.tolist()])
    quotes = corrections.with_splits_undone(quotes, log, {})[0]
    return Input(quotes, new, Past(rows, history, log, fallback), " ".join(reasons) or None, ignored)


def _on_stores_scale(
    source: Source, config: Config, fallback: ReadOptions, observed: xr.DataArray
) -> tuple[Quotes, float]:
    """Return the input, and the ratio of its returns to the store's where they overlap."""
    options = reading_of(config)
    quotes = load_quotes(source, fallback, **options)
    overlap = scale.overlap_ratio(quotes, observed)
    if not scale.is_misread(quotes, overlap, config.percent is not None):
        return quotes, overlap
    quotes = load_quotes(source, fallback, **options | {"percent": not quotes.in_percent})
    logging.getLogger("sgdlm").info(
        "the input is read as %s, since its past returns then match the store's",
        "percentages" if quotes.in_percent else "decimals",
    )
    return quotes, scale.overlap_ratio(quotes, observed)
