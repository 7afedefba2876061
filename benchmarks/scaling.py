"""A simulation: the real filter, store and Dask, with stand-in devices on which a day takes 2 s."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client

from benchmarks import stand_in
from benchmarks.common import Day, Options, load_returns, print_header, print_row, verdict
from benchmarks.hosts import Hosts
from sgdlm.engines.cluster.engine import ClusterEngine

DAY_SECONDS = 2.0
DAYS = {1: 10, 2: 24, 8: 96, 32: 384}  # by workers: some 25 s of work each
TARGETS = {("importance", 8): 6, ("analytic", 8): 6, ("analytic", 32): 20}
# Dask's monitors take some of a core in each idle process, and here dozens of processes share a few cores.
_QUIET = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}
_START_SECONDS = 600


@contextmanager
def _cluster(workers: int) -> Iterator[Client]:
    with tempfile.TemporaryDirectory() as folder, Hosts(Path(folder), _QUIET) as hosts:
        for _ in range(workers):
            hosts.add_worker("--memory-limit", 0)
        with Client(hosts.address, timeout=_START_SECONDS, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=_START_SECONDS)
            yield client


def main(options: Options) -> None:
    returns = load_returns(options.prices)
    first = Day.prepare(returns)
    days = {"importance": first, "analytic": first.changed(recouple="analytic")}
    alone: dict[str, float] = {}
    print_header("Workers", "Recoupling", "Wait for a draw", "Days", "A day", "Speed")
    for workers in DAYS:
        with _cluster(workers) as client:
            for method, day in days.items():
                count = DAYS[min(workers, 8) if method == "importance" else workers]
                wait = DAY_SECONDS / (
                    day.config.draws + day.config.importance_draws * (method == "importance")
                )
                client.run(stand_in.install, wait)
                engine = ClusterEngine(client, "cpu", 300)
                day.backfill(engine, workers)
                each = day.backfill(engine, count) / count
                speed, target = alone.setdefault(method, each) / each, TARGETS.get((method, workers))
                shown = verdict(speed, target) if target else f"{speed:.2f}×"
                print_row(workers, method, f"{wait * 1e6:.0f} µs", count, f"{each:.3f} s", shown)
