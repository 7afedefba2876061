"""Carry on from an existing store's last day, with tonight's input, names and newcomers."""

from typing import NamedTuple

import xarray as xr

from sgdlm.config import READ_SETTINGS, Config, changed
from sgdlm.errors import InputError
from sgdlm.inputs import late_events
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.intake import check_gaps
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.pipeline import Input, Past, read_input, reading_of
from sgdlm.inputs.quotes import Quotes, Source
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.inputs.renames import NAMING_SETTINGS, as_saved, pairs_of, renamed_settings
from sgdlm.runs import learnt
from sgdlm.runs.loop import Changes
from sgdlm.runs.new_store import later_days
from sgdlm.runs.newcomers import past_of_newcomers, with_newcomers
from sgdlm.runs.revision import Revision, find_revision
from sgdlm.runs.settings import asked, check_same_model
from sgdlm.store.reader import LastCommit
from sgdlm.values.base import Values
from sgdlm.wording import listing


class Tonight(NamedTuple):
    config: Config  # with tonight's names
    read: Input
    relabelled: bool
    revision: Revision | None  # if the input changes what the store has learnt from


class Continuation(NamedTuple):
    values: Values
    history: MarketHistory  # with the past of any newcomers
    changes: Changes
    panel: Panel


def read_tonight(
    source: Source, commit: LastCommit, values: Values, last: MarketHistory, saved: Config, given: Config
) -> Tonight:
    """Read the input of a store with the `saved` settings, which ends in `values` and `last`."""
    # Settings that name series can be compared only once tonight's renames are known.
    wanted = {name: value for name, value in asked(given).items() if name not in NAMING_SETTINGS}
    check_same_model(saved, wanted)
    before = EventLog.of(commit.dataset.attrs)
    past = Past(commit.dataset, last, before, ReadOptions(**reading_of(saved), series=frozenset(last.series)))
    read = read_input(source, changed(saved, **dict.fromkeys(READ_SETTINGS) | wanted), past)
    stored, history, log, _ = read.past
    saved = renamed_settings(saved, log.renames_since(before))
    check_same_model(saved, asked(as_saved(given, saved, pairs_of(log.renamed))))
    config = changed(saved, **wanted)

    check_gaps(read.new.observed["time"].values, stored["time"].values, config, history.spacing)
    revision = find_revision(commit, read, values, config)
    if any(event.time <= history.time for event in log.events if event not in before.events):
        observed = revision.observed if revision else learnt.known_since(commit, stored).observed
        late_events.warn_of_missed(
            log, before, observed.sel(time=slice(history.time)), history.spacing.row_name
        )
    if not revision:
        breaks = late_events.breaks_to_come(log, before, stored)
        late_events.warn_of_delays(log, before, breaks, history, len(read.new.observed))
    return Tonight(config, read, history.series != last.series, revision)


def continuation(
    tonight: Tonight,
    values: Values,
    history: MarketHistory,
    rows: xr.Dataset,
    quotes: Quotes,
    new: Quotes,
    take_pasts: bool = True,
) -> Continuation:
    """Go on from the `rows` that end in `history`. `quotes` are all known days, and `new` those to filter.

    Without `take_pasts`, the model learns nothing of newcomers' earlier days.
    """
    config = tonight.config
    theirs = past_of_newcomers(values, history, quotes, new, config.predictors)
    joined, longer = values, history
    if take_pasts and config.jump_limit:
        joined, longer = with_newcomers(values, history, theirs, quotes, new, rows, config.jump_limit)
    panel = later_days(new, values, longer.series, history.time, history.spacing, config)
    check_predictors(panel, rows, config)
    pasts = {rows.sizes["time"] + 1: learnt.as_saved(theirs, panel.series)} if theirs.series else {}
    return Continuation(joined, longer, Changes(tonight.relabelled, longer is not history, pasts), panel)


def check_predictors(panel: Panel, stored: xr.Dataset, config: Config) -> None:
    predictors = stored["predictor"].values.tolist() if config.predictors else []
    if config.predictors and len(panel) and list(panel.predictor_names) != predictors:
        raise InputError(f"{config.predictors}: the predictors must be the store's: {listing(predictors)}.")
