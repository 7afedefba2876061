"""Peak memory of a short and a long backfill, and the demo's time with nothing compiled."""

import os
import tempfile
from pathlib import Path

from benchmarks.common import (
    TRAINING_DAYS,
    WARM_UP_DAYS,
    Options,
    load_returns,
    print_header,
    print_row,
    run_command,
    verdict,
)
from sgdlm.evaluation.study.simulated_market import simulate_market


def main(options: Options) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cold = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
        elapsed, megabytes = run_command("demo", "--out", folder / "demo", env=cold)
        print_header("Command", "Time", "Peak memory")
        print_row("demo, compilation included", f"{elapsed:.0f} s", f"{megabytes:.0f} MB")

        prices = options.prices or folder / "prices.csv"
        if not options.prices:
            simulate_market(400, 3291).to_pandas().to_csv(prices)
        days = load_returns(options.prices)["time"].values.astype("datetime64[D]")
        first = TRAINING_DAYS + WARM_UP_DAYS - 1
        paper = [
            "--preset",
            "paper",
            "--train-until",
            days[TRAINING_DAYS - 1],
            "--forecast-from",
            days[first],
        ]
        peaks = []
        for last in (first + 128, len(days) - 1):
            elapsed, megabytes = run_command(
                "run", prices, "--store", folder / f"{last}.zarr", *paper, "--until", days[last]
            )
            print_row(f"run, {last + 1 - TRAINING_DAYS:,} days", f"{elapsed:.0f} s", f"{megabytes:.0f} MB")
            peaks.append(megabytes)
        print(f"\nMemory, long run to short: {verdict(peaks[1] / peaks[0], 1.1, at_most=True)}")
