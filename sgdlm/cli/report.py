"""`sgdlm report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    store: Annotated[Path, typer.Argument(metavar="STORE", help="A store, or the folder of a study.")],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")] = Path("report.html"),
    historical: Annotated[
        bool, typer.Option("--historical", help="Do not warn that the store is out of date.")
    ] = False,
) -> None:
    """Write one self-contained HTML page about a store or a study."""
    from sgdlm.report import write_report

    write_report(store, out, historical=historical)
    print(f"The report is in {out}; open it in a browser.")
