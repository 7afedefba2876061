"""Create a store, or bring it up to date."""

import logging

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.arguments import Client, checked
from sgdlm.config import RUNTIME_SETTINGS, Config, Settings, as_config, changed
from sgdlm.engines.selection import open_engine
from sgdlm.errors import warn
from sgdlm.forecasts.portfolios import last_closes
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.quotes import Source
from sgdlm.runs import settings
from sgdlm.runs.continuation import continuation
from sgdlm.runs.loop import Progress, Writer, advance
from sgdlm.runs.migration import open_any_format
from sgdlm.runs.new_store import first_state, read_split
from sgdlm.runs.origin import with_states
from sgdlm.runs.sgdlm_run import Job, SgdlmRun
from sgdlm.runs.specification import specify
from sgdlm.runs.stored_model import REFITTED, stored_spec
from sgdlm.runs.tuning import tune
from sgdlm.store.memory import MemoryWriter
from sgdlm.store.reader import LastCommit, open_store
from sgdlm.store.root import StorePath
from sgdlm.store.saved_states import restore_state
from sgdlm.store.writer import StoreWriter
from sgdlm.wording import describe_settings

_log = logging.getLogger("sgdlm")


@checked
def run(
    returns: Source,
    store: StorePath | None = None,
    config: Settings | None = None,
    *,
    client: Client | None = None,
) -> xr.Dataset:
    """Filter and forecast every day that the store does not have yet.

    Parameters
    ----------
    returns : path or table
        A file of prices, or log-returns (time, series) from pandas, Polars, Arrow or xarray.
        The setting `values` says if it holds something else.
    store : path, optional
        The Zarr store to create or continue. Without one, the result is only in memory.
    config : Config, dict or path, optional
        The settings, or a TOML file of them. An existing store keeps those of its model.
    client : distributed.Client, optional
        A Dask cluster whose workers make the draws.

    Returns
    -------
    xarray.Dataset
        All the store's days, with the variables of docs/reference/store.md.

    Raises
    ------
    InputError
        If the data cannot be read, or the data or the settings do not continue the store.

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> dict(forecasts.forecast_quantile.sizes)
    {'time': 8, 'horizon': 1, 'series': 12, 'probability': 17}
    """
    given = as_config(config)
    if store is not None:
        update_store(returns, store, given, client=client)
        return open_store(store)
    writer = MemoryWriter()
    _advance(_first_job(returns, settings.with_files_read(given), client), writer, client, None)
    return with_states(writer.dataset(), writer.states)


def update_store(
    source: Source,
    store: StorePath,
    config: Config,
    *,
    client: Client | None = None,
    progress: Progress | None = None,
) -> None:
    config = settings.with_files_read(config)
    with StoreWriter(store) as writer:
        if writer.exists:
            commit = open_any_format(store, config)
            job = _next_job(source, commit, config)
            commit.upgrade(writer)  # Only now, so that a run which is refused changes nothing.
        else:
            job = _first_job(source, config, client)
        if len(job.panel):
            _advance(job, writer, client, progress)
            _log.info("%s now ends on %s", store, day_of(job.panel.times[-1]))
        else:
            row = job.state.history.spacing.row_name
            _log.info("%s is up to date: its last %s is %s", store, row, day_of(job.state.time))


def _first_job(source: Source, given: Config, client: Client | None) -> Job:
    split = read_split(source, given)
    config = split.config
    if config.tune_until:
        config = changed(config, **tune(split, given, client).chosen)
    spec = specify(config)
    with threadpool_limits(1):
        state = first_state(split, spec)
    return Job(config, spec, state, split.later, split.log)


def _next_job(source: Source, commit: LastCommit, given: Config) -> Job:
    stored = commit.dataset
    saved = settings.stored_config(stored)
    rows, arrays = commit.state_by(commit.root.rows)
    state = restore_state(arrays, stored_spec(stored, saved))
    config, log, values, history, changes, panel = continuation(
        source, stored, state.values, state.history, saved, given
    )
    state = state._replace(values=values, history=history)
    refitted = commit.attrs.get(REFITTED)
    return Job(
        config, stored_spec(stored, config), state, panel, log, rows, last_closes(stored), changes, refitted
    )


def _advance(job: Job, writer: Writer, client: Client | None, progress: Progress | None) -> None:
    # The engine has the cores; and threaded BLAS would make the last bits depend on their number.
    with open_engine(job.config, client) as engine, threadpool_limits(1):
        if not job.stored_rows:
            lasting = {name: value for name, value in job.config if name not in RUNTIME_SETTINGS}
            _log.info("settings, fixed for the life of the store: %s", describe_settings(lasting))
        _log.info("drawing on %s", engine.description)
        model = SgdlmRun(job, engine)
        advance(model, job.state, job.stored_rows, job.panel, writer, progress, job.changes)
    model.warnings.report()
    first, last = job.config.forecast_from, day_of(job.panel.times[-1])
    if first and last < np.datetime64(first):
        row = job.state.history.spacing.row_name
        message = f"forecast_from {first} is after the last {row}, {last}, so there is no forecast yet."
        warn(message + " Check the date." * (not job.stored_rows))
