"""From tonight's input and events to the days that an existing store lacks."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.config import READ_SETTINGS, Config
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.io.events import Event, read_events
from sgdlm.io.reading.options import ReadOptions
from sgdlm.io.returns import Quotes, Source, load_quotes
from sgdlm.io.schema import Status
from sgdlm.limits import check_draws
from sgdlm.runs import corrections, intake, level_settings, settings
from sgdlm.runs.event_log import EventLog
from sgdlm.runs.newcomers import with_newcomers
from sgdlm.runs.renames import as_saved, pairs_of, renamed_labels, renamed_settings
from sgdlm.runs.revisions import warn_of_revisions
from sgdlm.runs.upgrade import with_trading_days
from sgdlm.universe.history import MarketHistory
from sgdlm.universe.panel import Panel, day_of
from sgdlm.wording import listing


class Continuation(NamedTuple):
    config: Config  # with tonight's names
    log: EventLog
    eve: MarketHistory  # the store's own, with tonight's names
    history: MarketHistory  # the same, with the past of any newcomers
    panel: Panel


def continuation(
    source: Source,
    stored: xr.Dataset,
    eve: MarketHistory,
    saved: Config,
    given: Config,
    take_pasts: bool = True,
) -> Continuation:
    """`saved` are the store's settings. Without `take_pasts`, newcomers start from nothing."""
    before = log = EventLog.of(stored.attrs)
    if given.events:
        log = before.with_file(read_events(given.events), eve.time)
    # How the store's first input was written settles only what this one leaves open.
    fallback = ReadOptions(**saved.model_dump(include=set(READ_SETTINGS)), series=frozenset(eve.series))
    if "levels" in (saved.values, given.values):  # Before the input is read the wrong way.
        settings.reconcile(saved, Config(values=given.values))
    quotes = load_quotes(source, fallback, **given.model_dump(include=set(READ_SETTINGS)))
    log = log.as_of(max(intake.last_time(quotes, given), eve.time))
    renames = log.renames_since(before)
    eve = with_trading_days(eve, stored, saved.values == "prices")
    eve = eve._replace(series=renamed_labels(eve.series, renames))
    stored = stored.assign_coords(series=np.array(eve.series, dtype=object))
    saved = renamed_settings(saved, renames)
    config = settings.reconcile(saved, as_saved(given, saved, pairs_of(log.renamed)))

    times = stored["time"].values
    quotes = corrections.under_new_names(quotes, log, eve.series)
    quotes = corrections.without_ignored(quotes, _ignored(quotes, log, stored, eve))
    if config.calendar and eve.spacing.daily:
        quotes = corrections.on_sessions(quotes, config.calendar, times)
    later, splits = corrections.with_splits_undone(
        intake.new_days(quotes, eve, config), log, eve.last_returns
    )
    later = intake.delivered(later, config, eve)
    breaks = _breaks_to_come(log, before, stored)
    later = corrections.with_breaks(later, breaks)
    skipped = intake.skipped_days(later, times, config, eve.spacing)
    quotes, _ = corrections.with_splits_undone(quotes, log, {})

    history, ahead = eve, None
    if eve.levels:
        level_settings.check_rows(np.append(eve.time, later.returns["time"].values), eve.levels.clock)
        level_settings.check_transform(later, config.transform)
        ahead = partial(eve.levels.clock.following, count=config.horizon, calendar=config.calendar)
    if take_pasts and config.jump_limit:
        history = with_newcomers(eve, quotes, later, stored, config.jump_limit, config.predictors)
    panel = replace(Panel.of(later, history.series, config.predictors, ahead), skipped=skipped)
    check_draws(config.draws, len(panel.series), config.horizon)
    if (
        config.predictors
        and len(panel)
        and list(panel.predictor_names) != stored["predictor"].values.tolist()
    ):
        names = listing(stored["predictor"].values.tolist())
        raise InputError(f"{config.predictors}: the predictors must be the store's: {names}.")
    corrections.tell_of_splits(splits)
    corrections.warn_of_strangers(log, before, [*panel.series, *quotes.table["series"].values.tolist()])
    _tell_of_late_events(log, before, stored, eve)
    if len(panel) and (
        late := [event for event, name in breaks if event.time <= eve.time and name in eve.series]
    ):
        _warn(f"declared late, so acting only after {day_of(eve.time)}: {listing(late)}.")
    if not len(panel) and (unsaved := [event for event in log.events if event not in before.events]):
        _warn(
            f"events are saved with a new day, and there is none. Give these again then: {listing(unsaved)}."
        )
    warn_of_revisions(quotes, stored, eve)
    return Continuation(config, log, eve, history, panel)


def _ignored(
    quotes: Quotes, log: EventLog, stored: xr.Dataset, eve: MarketHistory
) -> list[tuple[np.datetime64, str]]:
    """The input's cells to leave out. One that the store took in before it was told of it stays."""
    table, cells = quotes.table, []
    first, last_returns = table["time"].values[0], eve.last_returns
    for event, name in log.of_kind("ignore"):
        if event.time >= first:
            if stored["observed"].reindex(time=[event.time], series=[name]).isnull().all():
                cells.append((event.time, name))
        elif last_returns.get(name, event.time) < event.time <= eve.time and name in table["series"].values:
            # Until the series has a return again, what the input has for the stored days is that bad price.
            if quotes.prices is not None:
                cells += [(first, name)] if first <= eve.time else []
            elif not quotes.levels and np.nan_to_num(table.sel(series=name)).any():
                raise InputError(
                    f"the returns begin after the {event}, whose move the next return must take in. "
                    "Include that day's row."
                )
    return cells


def _breaks_to_come(log: EventLog, before: EventLog, stored: xr.Dataset) -> list[tuple[Event, str]]:
    """Those that neither the training data nor a stored row has marked."""

    def acted(event: Event, name: str) -> bool:
        if event.time < stored["time"].values[0]:
            return True
        since = stored["status"].sel(time=slice(event.time, None))
        return name in since["series"].values and bool((since.sel(series=name).values & Status.BREAK).any())

    return [(e, name) for e, name in log.of_kind("break") if not (e in before.events and acted(e, name))]


def _tell_of_late_events(log: EventLog, before: EventLog, stored: xr.Dataset, eve: MarketHistory) -> None:
    def late(kind: str) -> Sequence[tuple[Event, xr.DataArray]]:
        """Each with its series' stored returns from its day on."""
        events = [(e, name) for e, name in log.of_kind(kind) if e not in before.events and name in eve.series]
        since = [(e, stored["observed"].sel(series=name, time=slice(e.time, None))) for e, name in events]
        return [(event, returns) for event, rows in since if len(returns := rows.dropna("time"))]

    first, missed = stored["time"].values[0], []
    for event, returns in late("split"):
        if event.time < first:
            logging.getLogger("sgdlm").info("the %s is from before the store's first row", event)
        elif not corrections.Split(event, returns.values[0]).reflected:
            missed.append(event)
    missed += [event for event, returns in late("ignore") if returns["time"].values[0] == event.time]
    if missed:
        message = (
            f"the store has already taken in the days of these events: {listing(missed)}. Its rows are kept, "
            f"and it has learnt from them. To mend that, `sgdlm rewind` to before {min(missed).day}."
        )
        _warn(message)


def _warn(message: str) -> None:
    warnings.warn(message, SgdlmWarning, stacklevel=3)
