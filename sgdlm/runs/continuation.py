"""From tonight's input and events to the days that an existing store lacks."""

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.inputs import corrections, intake, late_events, scale
from sgdlm.inputs.calendar import warn_beyond_table
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.events import read_events
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.quotes import Quotes, Source, load_quotes
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.inputs.renames import as_saved, pairs_of, renamed_labels, renamed_settings
from sgdlm.inputs.revisions import warn_of_revisions
from sgdlm.limits import check_draws
from sgdlm.runs import settings
from sgdlm.runs.newcomers import with_newcomers
from sgdlm.runs.upgrade import with_trading_days
from sgdlm.values import level_settings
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
    fallback = ReadOptions(**settings.reading(saved), series=frozenset(eve.series))
    if "levels" in (saved.values, given.values):  # Before the input is read the wrong way.
        settings.reconcile(saved, Config(values=given.values))
    quotes, overlap = _on_stores_scale(source, fallback, given, stored["observed"])
    log = log.as_of(max(intake.last_time(quotes, given), eve.time))
    renames = log.renames_since(before)
    eve = with_trading_days(eve, stored, saved.values == "prices")
    eve = eve._replace(series=renamed_labels(eve.series, renames))
    stored = stored.assign_coords(series=np.array(eve.series, dtype=object))
    saved = renamed_settings(saved, renames)
    config = settings.reconcile(saved, as_saved(given, saved, pairs_of(log.renamed)))

    times = stored["time"].values
    quotes = corrections.under_new_names(quotes, log, eve.series)
    quotes = corrections.without_ignored(quotes, late_events.ignored_cells(quotes, log, stored, eve))
    if config.calendar and eve.spacing.daily:
        quotes = corrections.on_sessions(quotes, config.calendar, times)
    later, splits = corrections.with_splits_undone(
        intake.new_days(quotes, eve, config), log, eve.last_returns
    )
    later = intake.delivered(later, config, eve)
    scale.check_size(later, eve.returns, eve.series, overlap, given.percent is not None)
    breaks = late_events.breaks_to_come(log, before, stored)
    later = corrections.with_breaks(later, breaks)
    if config.calendar and eve.spacing.daily:
        warn_beyond_table(config.calendar, later.returns["time"].values, config.horizon)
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
    predictors = stored["predictor"].values.tolist() if config.predictors else []
    if config.predictors and len(panel) and list(panel.predictor_names) != predictors:
        raise InputError(f"{config.predictors}: the predictors must be the store's: {listing(predictors)}.")
    corrections.tell_of_splits(splits)
    corrections.warn_of_strangers(log, before, [*panel.series, *quotes.table["series"].values.tolist()])
    late_events.warn_of_missed(log, before, stored, eve)
    late_events.warn_of_delays(log, before, breaks, eve, len(panel))
    warn_of_revisions(quotes, stored, eve)
    return Continuation(config, log, eve, history, panel)


def _on_stores_scale(
    source: Source, fallback: ReadOptions, given: Config, observed: xr.DataArray
) -> tuple[Quotes, float]:
    """The input, and the ratio of its returns to the store's where they overlap."""
    options = settings.reading(given)
    quotes = load_quotes(source, fallback, **options)
    overlap = scale.overlap_ratio(quotes, observed)
    if not scale.is_misread(quotes, overlap, given.percent is not None):
        return quotes, overlap
    quotes = load_quotes(source, fallback, **options | {"percent": not quotes.in_percent})
    logging.getLogger("sgdlm").info(
        "the input is read as %s, since its past returns then match the store's",
        "percentages" if quotes.in_percent else "decimals",
    )
    return quotes, scale.overlap_ratio(quotes, observed)
