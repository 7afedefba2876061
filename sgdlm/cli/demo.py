"""`sgdlm demo`."""

from pathlib import Path
from typing import Annotated

import typer

from sgdlm.cli.console import day_progress, say, show
from sgdlm.cli.scores import print_scores, report
from sgdlm.config import Config
from sgdlm.errors import InputError

SERIES, DAYS, TRAINING_DAYS = 400, 400, 250


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.")] = Path("sgdlm-demo"),
) -> None:
    """Simulate a market of 400 stocks, forecast it, print the scores and write a report."""
    from sgdlm.evaluation.scores import evaluate
    from sgdlm.evaluation.study.simulated_market import simulate_market
    from sgdlm.inputs.cells import write_csv
    from sgdlm.runs.update import update_store

    source, store = out / "prices.csv", out / "forecasts.zarr"
    prices = simulate_market(SERIES, DAYS).to_pandas()
    _write_prices(source, write_csv(prices, index_label="date", float_format="%.4f"))
    say(f"Simulated {SERIES} stocks for {DAYS} days, with sectors and a crisis, into {source}")

    days = prices.index.date
    config = Config(train_until=days[TRAINING_DAYS])
    with day_progress() as progress:
        update_store(source, store, config, progress=progress)
    show("These scores are for a simulated market, not for real prices.")
    print_scores(evaluate(store))
    show("", f"The forecasts are in {store}; open them with xarray.open_zarr.")
    report(store, out / "report.html", historical=True)


def _write_prices(path: Path, text: str) -> None:
    """Replace an earlier demo's file, known by its made-up names, but never someone's real prices."""
    content = text.encode()
    if path.exists() and not path.read_bytes().startswith(content.partition(b"\n")[0]):
        raise InputError(f"{path} exists and is not the demo's. Choose another folder with --out.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
