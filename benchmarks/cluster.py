"""Two one-thread workers: a day's traffic, the client's memory, and a backfill against a plain run."""

import time
import tracemalloc

import numpy as np
import psutil

from benchmarks.common import Day, Options, load_returns, print_header, print_row, verdict
from sgdlm.config import changed
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.selection import open_engine

_DRAWS = 10_000, 100_000
_BACKFILL_DAYS, _ROUNDS = 64, 3
_WAYS = {"One night": 1, "A backfill": 4}  # days


def _loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _load(day: Day, engine: DrawingEngine, draws: int, days: int) -> tuple[float, float]:
    """Megabytes: a day's on the loopback interface, heartbeats included; and this process's peak."""
    day = day.changed(importance_draws=draws, draws=draws)
    start = _loopback_bytes()
    tracemalloc.start()
    day.backfill(engine, days)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (_loopback_bytes() - start) / days / 1e6, peak / 1e6


def main(options: Options) -> None:
    day = Day.prepare(load_returns(options.prices), device=options.device)
    start = time.perf_counter()
    with open_engine(changed(day.config, workers=2, threads=1)) as cluster, open_engine(day.config) as plain:
        print(f"\nThe workers start and are checked in {time.perf_counter() - start:.0f} s.")
        for engine in (cluster, plain):
            day.backfill(engine, 2)
        print_header("Run", *(f"Traffic at {draws:,}" for draws in _DRAWS), "Ratio", "Client's peak", "Ratio")
        for way, days in _WAYS.items():
            (few, least), (many, most) = (_load(day, cluster, draws, days) for draws in _DRAWS)
            traffic = f"{few:.1f} MB", f"{many:.1f} MB", verdict(many / few, 1.5, at_most=True)
            print_row(way, *traffic, f"{least:.0f} and {most:.0f} MB", f"{most / least:.2f}×")

        # In turns, so that a change in the machine's speed touches both alike.
        times = [[day.backfill(each, _BACKFILL_DAYS) for each in (plain, cluster)] for _ in range(_ROUNDS)]
        large = day.changed(importance_draws=_DRAWS[1], draws=_DRAWS[1])
        nights = [[large.backfill(each, 1) for each in (plain, cluster)] for _ in range(_ROUNDS)]
    alone, shared = np.median(nights, axis=0)
    print(f"\nA night of {_DRAWS[1]:,} draws: {alone:.2f} s plain, {shared:.2f} s on the workers")
    alone, shared = np.sum(times, axis=0) / (_ROUNDS * _BACKFILL_DAYS)
    print(f"A backfill's day: {alone:.3f} s plain, {shared:.3f} s on the workers")
    print(f"The workers' speed: {verdict(alone / shared, 0.85)}")
