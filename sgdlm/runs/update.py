"""Create a store, or bring it up to date."""

import logging
from contextlib import nullcontext

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.arguments import Client, checked
from sgdlm.config import RUNTIME_SETTINGS, Config, Settings, as_config
from sgdlm.engines.selection import open_engine
from sgdlm.errors import InputError, NumericalError, warn
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.quotes import Source
from sgdlm.runs import settings
from sgdlm.runs.jobs import first_job, next_job
from sgdlm.runs.loop import Progress, Writer, advance
from sgdlm.runs.migration import open_any_format
from sgdlm.runs.origin import with_states
from sgdlm.runs.sgdlm_run import Job, SgdlmRun
from sgdlm.store.memory import MemoryWriter
from sgdlm.store.note import leave_note
from sgdlm.store.reader import open_store
from sgdlm.store.root import StorePath, local_path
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
    """Filter and forecast every day that the store does not have yet, or whose values were revised.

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
    _advance(first_job(returns, settings.with_files_read(given), client), writer, client, None)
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
        if not writer.exists:
            _add_days(first_job(source, config, client), store, writer, client, progress)
            return
        try:
            commit = open_any_format(store, config)
            job = next_job(source, commit, config)
            commit.upgrade(writer)  # Only now, so that a run which is refused changes nothing.
            _add_days(job, store, writer, client, progress)
        except (InputError, NumericalError) as error:
            leave_note(local_path(store), f"the last run stopped: {error}")
            raise
        leave_note(local_path(store), job.held_back and f"the last run added no row: {job.held_back}")


def _add_days(
    job: Job, store: StorePath, writer: StoreWriter, client: Client | None, progress: Progress | None
) -> None:
    if len(job.panel):
        with writer.revising(job.superseded) if job.superseded else nullcontext():
            _advance(job, writer, client, progress)
        _log.info("%s now ends on %s", store, day_of(job.panel.times[-1]))
        return
    row, until = job.state.history.spacing.row_name, job.config.until
    state = "stays as it was" if job.held_back else f"is up to date{f' until {until}' if until else ''}"
    _log.info("%s %s: its last %s is %s", store, state, row, day_of(job.state.time))


def _advance(job: Job, writer: Writer, client: Client | None, progress: Progress | None) -> None:
    is_new = not (job.stored_rows or job.superseded)
    # The engine has the cores; and threaded BLAS would make the last bits depend on their number.
    with open_engine(job.config, client) as engine, threadpool_limits(1):
        if is_new:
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
        warn(message + " Check the date." * is_new)
