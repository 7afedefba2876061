"""Carry on from an existing store's last day, with tonight's input, names and newcomers."""

from typing import NamedTuple

import xarray as xr

from sgdlm.config import READ_SETTINGS, Config, changed
from sgdlm.errors import InputError
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.pipeline import Past, read_input, reading_of
from sgdlm.inputs.quotes import Source
from sgdlm.inputs.reading.options import ReadOptions
from sgdlm.inputs.renames import NAMING_SETTINGS, as_saved, pairs_of, renamed_settings
from sgdlm.inputs.revisions import warn_of_revisions
from sgdlm.runs.loop import Changes
from sgdlm.runs.new_store import later_days
from sgdlm.runs.newcomers import with_newcomers
from sgdlm.runs.settings import asked, check_same_model
from sgdlm.values.base import Values
from sgdlm.wording import listing


class Continuation(NamedTuple):
    config: Config  # with tonight's names
    log: EventLog
    values: Values
    history: MarketHistory  # the store's own, with tonight's names and the past of any newcomers
    changes: Changes
    panel: Panel


def continuation(
    source: Source,
    stored: xr.Dataset,
    values: Values,
    last: MarketHistory,
    saved: Config,
    given: Config,
    take_pasts: bool = True,
) -> Continuation:
    """Go on from the history `last` and the `saved` settings. Without `take_pasts`, newcomers have none."""
    # Settings that name series can be compared only once tonight's renames are known.
    wanted = {name: value for name, value in asked(given).items() if name not in NAMING_SETTINGS}
    check_same_model(saved, wanted)
    before = EventLog.of(stored.attrs)
    past = Past(stored, last, before, ReadOptions(**reading_of(saved), series=frozenset(last.series)))
    tonight = changed(saved, **dict.fromkeys(READ_SETTINGS) | wanted)
    quotes, new, (stored, renamed, log, _) = read_input(source, tonight, past)
    saved = renamed_settings(saved, log.renames_since(before))
    check_same_model(saved, asked(as_saved(given, saved, pairs_of(log.renamed))))
    config = changed(saved, **wanted)

    joined, history = values, renamed
    if take_pasts and config.jump_limit:
        joined, history = with_newcomers(
            values, renamed, quotes, new, stored, config.jump_limit, config.predictors
        )
    panel = later_days(new, values, history.series, stored["time"].values, history.spacing, config)
    predictors = stored["predictor"].values.tolist() if config.predictors else []
    if config.predictors and len(panel) and list(panel.predictor_names) != predictors:
        raise InputError(f"{config.predictors}: the predictors must be the store's: {listing(predictors)}.")
    warn_of_revisions(quotes, stored, renamed, values.typical_change(renamed), values.kind.wording.nouns)
    changes = Changes(relabelled=renamed.series != last.series, unrecorded=history is not renamed)
    return Continuation(config, log, joined, history, changes, panel)
