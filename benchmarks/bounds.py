"""The memory of `risk` with a million draws, and the cores that a limit of one thread keeps busy."""

import resource
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import (
    TRAINING_DAYS,
    Options,
    load_returns,
    print_header,
    print_row,
    run_command,
    verdict,
)


def _measure(label: str, *arguments: object) -> tuple[float, float]:
    """Cores busy, and peak megabytes."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    elapsed, megabytes = run_command(*arguments)
    cores = (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / elapsed
    print_row(label, f"{elapsed:.0f} s", f"{cores:.2f}", f"{megabytes:.0f} MB")
    return cores, megabytes


def main(options: Options) -> None:
    returns = load_returns(options.prices).to_pandas().iloc[: TRAINING_DAYS + 64]
    with tempfile.TemporaryDirectory() as name:
        source, weights, store = (Path(name, file) for file in ("returns.csv", "weights.csv", "store.zarr"))
        returns.to_csv(source)
        pd.Series(1 / returns.shape[1], returns.columns.rename("series"), name="weight").to_csv(weights)
        given = "--values", "log-returns", "--train-until", returns.index[TRAINING_DAYS - 1].date()
        risk = "risk", store, "--weights", weights, "--horizon", 10, "--device", options.device

        print_header("Command", "Time", "Cores busy", "Peak memory")
        running, _ = _measure(
            "run, 64 days, one thread", "run", source, "--store", store, *given, "--threads", 1
        )
        asking, _ = _measure("risk, 50,000 draws, one thread", *risk, "--draws", 50_000, "--threads", 1)
        _, megabytes = _measure("risk, 1,000,000 draws", *risk, "--draws", 10**6)
    print(f"\nCores busy, over the limit: {verdict(max(running, asking), 1.05, at_most=True)}")
    print(f"Memory, over 1 GB: {verdict(megabytes * 2**20 / 1e9, 1, at_most=True)}")
