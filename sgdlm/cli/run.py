"""`sgdlm run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import day_progress


@options.setting_flags(*options.EVERY_SETTING)
def run(
    source: options.Input,
    store: Annotated[Path, typer.Option(metavar="PATH", help="The Zarr store to create or extend.")],
    config_file: options.ConfigFile = None,
    **settings: Any,
) -> None:
    """Create a store of forecasts, or bring it up to date."""
    config = options.build_config(config_file, settings)

    from sgdlm.runs.update import update_store

    with day_progress() as progress:
        update_store(source, store, config, progress=progress)
