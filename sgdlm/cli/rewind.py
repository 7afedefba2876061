"""`sgdlm rewind`."""

from pathlib import Path
from typing import Annotated

import typer

from sgdlm.cli import options
from sgdlm.cli.console import say


def rewind(
    store: options.Store,
    to: Annotated[str, typer.Option(metavar="DATE", help="The last day to keep.")],
    out: Annotated[Path, typer.Option(metavar="NEW", help="Where to put the copy; must not exist.")],
) -> None:
    """Copy a store as it stood on a past day, to carry on from there with corrected data."""
    from sgdlm.inputs.spacing import row_name
    from sgdlm.runs.rewind import rewind_store
    from sgdlm.store.root import local_path, read_root

    last_day = rewind_store(store, to, out)
    row = row_name(read_root(local_path(out)).attrs)
    say(f"{out} ends on {last_day}. Carry on with `sgdlm run`, on an input that includes that {row}.")
