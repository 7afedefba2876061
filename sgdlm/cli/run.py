"""`sgdlm run`."""

from pathlib import Path
from typing import Annotated

import typer

from sgdlm.cli import options
from sgdlm.cli.console import day_progress


def run(
    context: typer.Context,
    source: options.Input,
    store: Annotated[Path, typer.Option(metavar="PATH", help="The Zarr store to create or extend.")],
    config_file: options.ConfigFile = None,
    # The settings below reach `build_config` by name, through the context.
    values: options.Values = None,
    percent: options.Percent = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    events: options.Events = None,
    train_until: options.TrainUntil = None,
    tune_until: options.TuneUntil = None,
    forecast_from: options.ForecastFrom = None,
    until: options.Until = None,
    calendar: options.Calendar = None,
    allow_gap: options.AllowGap = None,
    preset: options.Preset = None,
    transform: options.Transform = None,
    parents: options.Parents = None,
    factors: options.Factors = None,
    lags: options.Lags = None,
    predictors: options.Predictors = None,
    sectors: options.Sectors = None,
    horizon: options.Horizon = None,
    recouple: options.Recouple = None,
    importance_draws: options.ImportanceDraws = None,
    draws: options.Draws = None,
    seed: options.Seed = None,
    device: options.Device = None,
    threads: options.Threads = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    cluster_timeout: options.ClusterTimeout = None,
) -> None:
    """Create a store of forecasts, or bring it up to date."""
    config = options.build_config(config_file, context.params)

    from sgdlm.runs.update import update_store

    with day_progress() as progress:
        update_store(source, store, config, progress=progress)
