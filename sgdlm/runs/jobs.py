"""Settle what a run has to do: begin a store, add days to it, or make its revised rows again."""

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.arguments import Client
from sgdlm.config import Config, changed
from sgdlm.errors import InputError
from sgdlm.filter.state import State
from sgdlm.forecasts.holding_periods import last_closes
from sgdlm.inputs.panel import aligned, day_of
from sgdlm.inputs.quotes import Quotes, Source
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.runs import learnt, settings
from sgdlm.runs.continuation import Tonight, check_predictors, continuation, read_tonight
from sgdlm.runs.loop import Changes
from sgdlm.runs.new_store import TrainingSplit, first_state, read_split, trained
from sgdlm.runs.origin import WholeRun
from sgdlm.runs.replay import snapshot
from sgdlm.runs.revision import Revision
from sgdlm.runs.sgdlm_run import Job
from sgdlm.runs.specification import specify
from sgdlm.runs.stored_model import REFITTED, stored_spec
from sgdlm.runs.tuning import tune
from sgdlm.store.reader import LastCommit
from sgdlm.store.saved_states import restore_state


def first_job(source: Source, given: Config, client: Client | None) -> Job:
    split = read_split(source, given)
    config = split.config
    if config.tune_until:
        config = changed(config, **tune(split, given, client).chosen)
    spec = specify(config)
    with threadpool_limits(1):
        state = first_state(split, spec)
    return Job(config, spec, state, split.later, split.log, changes=training_kept(split))


def training_kept(split: TrainingSplit) -> Changes:
    return Changes(pasts={0: learnt.as_saved(split.training, split.training.series)})


def next_job(source: Source, commit: LastCommit, given: Config) -> Job:
    saved = settings.stored_config(commit.dataset)
    rows, arrays = commit.state_by(commit.root.rows)
    state = restore_state(arrays, stored_spec(commit.dataset, saved))
    tonight = read_tonight(source, commit, state.values, state.history, saved, given)
    read, revision = tonight.read, tonight.revision
    if revision:
        with threadpool_limits(1):
            job = _revised_job(commit, tonight, revision)
        job = job._replace(superseded=revision.superseded(job.stored_rows, job.panel))
    else:
        job = _job_after(
            commit, tonight, state._replace(history=read.past.history), rows, read.quotes, read.new
        )
    return job._replace(held_back=None if len(read.new.observed) else read.held_back)


def _job_after(
    commit: LastCommit, tonight: Tonight, state: State, rows: int, quotes: Quotes, new: Quotes
) -> Job:
    """Go on from the `state` that follows the store's first `rows` rows."""
    config, past = tonight.config, tonight.read.past
    kept = past.rows.isel(time=slice(rows))
    values, history, changes, panel = continuation(tonight, state.values, state.history, kept, quotes, new)
    refitted = (
        min(commit.attrs[REFITTED], str(day_of(state.time))) if rows and REFITTED in commit.attrs else None
    )
    state, spec = state._replace(values=values, history=history), stored_spec(commit.dataset, config)
    return Job(config, spec, state, panel, past.log, rows, last_closes(kept), changes, refitted)


def _revised_job(commit: LastCommit, tonight: Tonight, revision: Revision) -> Job:
    rows, config = revision.unchanged_rows, tonight.config
    state = snapshot(WholeRun(revision.stored, commit.state_by), rows, config.threads).state
    if not rows:
        if split := revision.from_the_start(max(state.history.recent.moves.max(), MIN_TRAINING_DAYS)):
            check_predictors(split.later, revision.stored, config)
            spec = stored_spec(commit.dataset, config)
            return Job(
                config, spec, trained(split, spec), split.later, split.log, changes=training_kept(split)
            )
        if not tonight.read.quotes.are_moves:
            raise InputError(
                "the input revises the store's first row, and so perhaps its training data, which the "
                "release that began it did not keep. Give the whole history."
            )
    quotes, later = revision.days_after(rows, state.time)
    job = _job_after(commit, tonight, _with_prices(state, quotes), rows, quotes, later)
    return job._replace(panel=revision.with_stored_predictors(job.panel))


def _with_prices(state: State, quotes: Quotes) -> State:
    """Give a replayed state each series' last price, from which a halted one will go on."""
    history = state.history
    if quotes.prices is None:
        return state
    times, rows = np.unique(history.trading.last, return_inverse=True)
    found = aligned(quotes.prices, times, history.series)[rows, np.arange(len(rows))]
    trading = history.trading._replace(price=np.where(np.isnan(found), history.trading.price, found))
    return state._replace(history=history._replace(trading=trading))
