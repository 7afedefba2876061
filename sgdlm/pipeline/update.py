"""Create a store, or bring it up to date."""

import logging
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.config import READ_SETTINGS, RUNTIME_SETTINGS, Config
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.io.returns import as_returns
from sgdlm.io.root import StorePath
from sgdlm.io.store import load_state, open_store
from sgdlm.io.writer import MemoryWriter, StoreWriter
from sgdlm.pipeline import settings
from sgdlm.pipeline.loop import Progress, Writer, commit_days, filter_days
from sgdlm.pipeline.panel import Panel, day_of
from sgdlm.pipeline.state import State
from sgdlm.pipeline.training import first_state

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | xr.DataArray

_log = logging.getLogger("sgdlm")


def run(returns: Source, store: StorePath | None = None, config: Config | None = None) -> xr.Dataset:
    """Filter and forecast every day that `store` does not have yet, and give all its days.

    `returns` is a file of prices, or a DataFrame or DataArray of log-returns. Without a store the
    result is only in memory. An existing store keeps its settings.
    """
    if store is not None:
        update_store(returns, store, config or Config())
        return open_store(store)
    writer = MemoryWriter()
    _create(returns, writer, settings.with_files_read(config or Config()), None)
    return writer.dataset()


def update_store(source: Source, store: StorePath, config: Config, progress: Progress | None = None) -> None:
    config = settings.with_files_read(config)
    with StoreWriter(store) as writer:
        if writer.exists:
            _extend(source, store, writer, config, progress)
        else:
            _create(source, writer, config, progress)


def _read(source: Source, config: Config) -> xr.DataArray:
    options = (
        {name: getattr(config, name) for name in READ_SETTINGS} if isinstance(source, str | PathLike) else {}
    )
    returns = as_returns(source, **options)
    return returns.sel(time=slice(None, np.datetime64(config.until))) if config.until else returns


def _create(source: Source, writer: Writer, config: Config, progress: Progress | None) -> None:
    returns = _read(source, config)
    config = settings.resolve(config, returns["time"].values)
    panel = Panel.of(returns, sorted(returns["series"].values.tolist()), config.predictors)
    training = panel.times <= np.datetime64(config.train_until)
    with threadpool_limits(1):
        state = first_state(panel.days(training), config)
    _log.info("settings: %s", _describe(config))
    _advance(state, 0, panel.days(~training), config, writer, progress)


def _extend(
    source: Source, store: StorePath, writer: Writer, given: Config, progress: Progress | None
) -> None:
    config = settings.reconcile(settings.stored_config(open_store(store)), given)
    rows, arrays = load_state(store)
    state = State.from_arrays(arrays)
    returns = _read(source, config)
    returns = returns.isel(time=returns["time"].values > state.time)
    if not len(returns):
        _log.info("%s is up to date: its last day is %s", store, day_of(state.time))
        return
    _advance(state, rows, Panel.of(returns, state.series, config.predictors), config, writer, progress)


def _advance(
    state: State, rows: int, panel: Panel, config: Config, writer: Writer, progress: Progress | None
) -> None:
    # The engine has the cores; and threaded BLAS would make the last bits depend on their number.
    with threadpool_limits(1):
        days = filter_days(state, panel, config, CpuEngine(config.threads), resumed=rows > 0)
        commit_days(days, panel, config, writer, state, rows, progress)


def _describe(config: Config) -> str:
    shown = {
        name: value for name, value in config if name not in RUNTIME_SETTINGS and value not in (None, {})
    }
    return ", ".join(
        f"{name}={f'({len(value)} entries)' if isinstance(value, dict | list) else value}"
        for name, value in shown.items()
    )
