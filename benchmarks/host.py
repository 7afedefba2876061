"""The host's own time a day in a backfill of the default model, with an engine that answers at once."""

import numpy as np

from benchmarks.common import (
    CLOSES,
    TRAINING_DAYS,
    Day,
    Options,
    load_returns,
    print_header,
    print_row,
    verdict,
)
from benchmarks.day import time_baseline
from benchmarks.recording import Recording
from sgdlm.cores import usable_cores
from sgdlm.engines.cpu.engine import CpuEngine

TARGET_MILLISECONDS = {1: 5, 10: 8}  # by horizon
TARGET_RATIO = 5000  # of the dense baseline's day to the host's, one day ahead
_DAYS = 256  # with four commits, two checkpoints and four choices of parents
_TURNS, _REPEATS = 3, 5
_FORECAST_DRAWS = 1024  # They shorten the recording, whose answers have the same size for any number.


def main(options: Options) -> None:
    returns = load_returns(options.prices)
    print_header("From", "Horizon", "A day", "Its range", "Dense day", "Ratio")
    for close in CLOSES:
        day, engine = Day.prepare(returns, close - TRAINING_DAYS), Recording(CpuEngine())
        runs = {h: day.changed(horizon=h, draws=_FORECAST_DRAWS) for h in TARGET_MILLISECONDS}
        for run in runs.values():
            run.backfill(engine, _DAYS)
        dense, host = [], {horizon: [] for horizon in runs}
        for _ in range(_TURNS):  # In turns, since a shared machine's speed changes.
            dense.append(time_baseline(day, usable_cores())[1])
            for horizon, run in runs.items():
                host[horizon] += [run.backfill(engine, _DAYS) / _DAYS * 1e3 for _ in range(_REPEATS)]
        for horizon, times in host.items():
            each, target = np.median(times), TARGET_MILLISECONDS[horizon]
            ratio = np.median(dense) * 1e3 / each
            print_row(
                day.close.time.astype("datetime64[D]"),
                horizon,
                f"{each:.1f} ms (target ≤ {target}{', MISSED' * bool(each > target)})",
                f"{min(times):.1f} to {max(times):.1f}",
                f"{np.median(dense):.1f} s",
                verdict(ratio, TARGET_RATIO) if horizon == 1 else f"{ratio:,.0f}×",
            )
