"""Create a store, or bring it up to date."""

import logging
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.config import READ_SETTINGS, RUNTIME_SETTINGS, Config
from sgdlm.engines.selection import open_engine
from sgdlm.errors import InputError
from sgdlm.io.reading.options import ReadOptions
from sgdlm.io.returns import Quotes, Source, load_quotes
from sgdlm.io.root import StorePath
from sgdlm.io.store import load_state, open_store
from sgdlm.io.writer import MemoryWriter, StoreWriter
from sgdlm.limits import check_draws
from sgdlm.pipeline import intake, settings
from sgdlm.pipeline.loop import Job, Progress, Writer, commit_days, filter_days
from sgdlm.pipeline.panel import Panel, day_of
from sgdlm.pipeline.record import Record
from sgdlm.pipeline.state import State
from sgdlm.pipeline.training import first_state
from sgdlm.pipeline.tuning import Opening, tune
from sgdlm.wording import describe_settings, listing

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("sgdlm")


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
    with StoreWriter(store) as writer:
        job = _next_job(source, store, config) if writer.exists else _first_job(source, config, client)
        if len(job.panel):
            _advance(job, writer, client, progress)
        else:
            _log.info("%s is up to date: its last day is %s", store, day_of(job.state.time))


def _read(source: Source, given: Config, stored: Config | None = None) -> Quotes:
    """How the store's first input was written settles only what this one leaves open."""
    fallback = ReadOptions(**stored.model_dump(include=set(READ_SETTINGS))) if stored else ReadOptions()
    return load_quotes(source, fallback, **given.model_dump(include=set(READ_SETTINGS)))


def read_opening(source: Source, config: Config) -> Opening:
    quotes = intake.delivered(_read(source, config), config)
    times = quotes.returns["time"].values
    found = {name: value for name, value in quotes.found._asdict().items() if value is not None}
    config = settings.resolve(settings.changed(config, **found), times)
    check_draws(config.draws, quotes.returns.sizes["series"], config.horizon)
    end = np.datetime64(config.train_until)
    training = Panel.of(quotes.until(end), (), config.predictors)
    later = intake.without_skipped_days(quotes.after(end), training.times, config)
    columns = quotes.returns["series"].values.tolist()
    return Opening(config, training, Panel.of(later, training.series, config.predictors), columns)


def _first_job(source: Source, given: Config, client: "Client | None") -> Job:
    opening = read_opening(source, given)
    config = opening.config
    if config.tune_until:
        config = settings.changed(config, **tune(opening, given, client).chosen)
    with threadpool_limits(1):
        state = first_state(opening.training, opening.columns, config)
    return Job(config, state, 0, opening.later)


def next_panel(source: Source, stored: xr.Dataset, record: Record, saved: Config, given: Config) -> Panel:
    """The input's days that follow the store's last. `saved` are the store's settings."""
    config, quotes = settings.reconcile(saved, given), _read(source, given, saved)
    yesterday = xr.DataArray(record.tape.recent[-1], {"series": np.array(record.series, dtype=object)})
    later = intake.delivered(intake.new_days(quotes, record, config), config, yesterday)
    later = intake.without_skipped_days(later, stored["time"].values, config)
    panel = Panel.of(later, record.series, config.predictors)
    check_draws(config.draws, len(panel.series), config.horizon)
    if config.predictors and list(panel.predictor_names) != stored["predictor"].values.tolist():
        names = listing(stored["predictor"].values.tolist())
        raise InputError(f"{config.predictors}: the predictors must be the store's: {names}.")
    intake.warn_of_revisions(quotes, stored, record)
    return panel


def _next_job(source: Source, store: StorePath, given: Config) -> Job:
    stored = open_store(store)
    saved = settings.stored_config(stored)
    config = settings.reconcile(saved, given)
    rows, arrays = load_state(store)
    state = State.from_arrays(arrays)
    return Job(config, state, rows, next_panel(source, stored, state.record, saved, given))


def _advance(job: Job, writer: Writer, client: "Client | None", progress: Progress | None) -> None:
    # The engine has the cores; and threaded BLAS would make the last bits depend on their number.
    with open_engine(job.config, client) as engine, threadpool_limits(1):
        if not job.stored_rows:
            lasting = {name: value for name, value in job.config if name not in RUNTIME_SETTINGS}
            _log.info("settings: %s", describe_settings(lasting))
        _log.info("drawing on %s", engine.description)
        with closing(filter_days(job, engine)) as days:
            commit_days(days, job, writer, progress)
