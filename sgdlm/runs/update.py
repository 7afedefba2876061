"""Create a store, or bring it up to date."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.config import READ_SETTINGS, RUNTIME_SETTINGS, Config
from sgdlm.engines.selection import open_engine
from sgdlm.errors import InputError
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.io.reading.options import ReadOptions
from sgdlm.io.returns import Source, load_quotes
from sgdlm.io.root import StorePath
from sgdlm.io.store import load_state, open_store
from sgdlm.io.writer import MemoryWriter, StoreWriter
from sgdlm.limits import check_draws
from sgdlm.runs import intake, settings
from sgdlm.runs.holding_periods import PastClose, last_closes
from sgdlm.runs.loop import Progress, Writer, advance
from sgdlm.runs.mending import mend_if_lost
from sgdlm.runs.new_store import first_state, read_split
from sgdlm.runs.saved_states import restore_state
from sgdlm.runs.sgdlm_run import SgdlmRun
from sgdlm.runs.specification import specify
from sgdlm.runs.tuning import tune
from sgdlm.universe.history import MarketHistory
from sgdlm.universe.panel import Panel, day_of
from sgdlm.wording import describe_settings, listing

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("sgdlm")


class Job(NamedTuple):
    config: Config
    spec: Spec
    state: State  # at the start
    stored_rows: int
    panel: Panel  # the days to do
    past: Sequence[PastClose] | None = ()  # None if the store keeps no holding periods


def run(
    returns: Source,
    store: StorePath | None = None,
    config: Config | None = None,
    *,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Filter and forecast every day that `store` does not have yet, and give all its days.

    `returns` is a file of prices, or a DataFrame or DataArray of log-returns. Without a store the
    result is only in memory. An existing store keeps its settings. With a Dask `client`, its workers
    make the draws.
    """
    if store is not None:
        update_store(returns, store, config or Config(), client=client)
        return open_store(store)
    writer = MemoryWriter()
    _advance(_first_job(returns, settings.with_files_read(config or Config()), client), writer, client, None)
    return writer.dataset()


def update_store(
    source: Source,
    store: StorePath,
    config: Config,
    *,
    client: "Client | None" = None,
    progress: Progress | None = None,
) -> None:
    config = settings.with_files_read(config)
    mend_if_lost(source, store, config, client)
    with StoreWriter(store) as writer:
        job = _next_job(source, store, config) if writer.exists else _first_job(source, config, client)
        if len(job.panel):
            _advance(job, writer, client, progress)
        else:
            _log.info("%s is up to date: its last day is %s", store, day_of(job.state.time))


def _first_job(source: Source, given: Config, client: "Client | None") -> Job:
    split = read_split(source, given)
    config = split.config
    if config.tune_until:
        config = settings.changed(config, **tune(split, given, client).chosen)
    spec = specify(config)
    with threadpool_limits(1):
        return Job(config, spec, first_state(split, spec), 0, split.later)


def next_panel(
    source: Source, stored: xr.Dataset, history: MarketHistory, saved: Config, given: Config
) -> Panel:
    """The input's days that follow the store's last. `saved` are the store's settings."""
    config = settings.reconcile(saved, given)
    # How the store's first input was written settles only what this one leaves open.
    fallback = ReadOptions(**saved.model_dump(include=set(READ_SETTINGS)))
    quotes = load_quotes(source, fallback, **given.model_dump(include=set(READ_SETTINGS)))
    yesterday = xr.DataArray(history.recent.returns[-1], {"series": np.array(history.series, dtype=object)})
    later = intake.delivered(intake.new_days(quotes, history, config), config, yesterday)
    later = intake.without_skipped_days(later, stored["time"].values, config)
    panel = Panel.of(later, history.series, config.predictors)
    check_draws(config.draws, len(panel.series), config.horizon)
    if config.predictors and list(panel.predictor_names) != stored["predictor"].values.tolist():
        names = listing(stored["predictor"].values.tolist())
        raise InputError(f"{config.predictors}: the predictors must be the store's: {names}.")
    intake.warn_of_revisions(quotes, stored, history)
    return panel


def _next_job(source: Source, store: StorePath, given: Config) -> Job:
    stored = open_store(store)
    saved = settings.stored_config(stored)
    config = settings.reconcile(saved, given)
    rows, arrays = load_state(store)
    spec = specify(config, settings.stored_constants(stored))
    state = restore_state(arrays, spec)
    panel = next_panel(source, stored, state.history, saved, given)
    return Job(config, spec, state, rows, panel, last_closes(stored))


def _advance(job: Job, writer: Writer, client: "Client | None", progress: Progress | None) -> None:
    # The engine has the cores; and threaded BLAS would make the last bits depend on their number.
    with open_engine(job.config, client) as engine, threadpool_limits(1):
        if not job.stored_rows:
            lasting = {name: value for name, value in job.config if name not in RUNTIME_SETTINGS}
            _log.info("settings: %s", describe_settings(lasting))
        _log.info("drawing on %s", engine.description)
        model = SgdlmRun(job.config, job.spec, job.state, job.panel, engine, job.past)
        advance(model, job.state, job.stored_rows, job.panel, writer, progress)
    model.warnings.report()
