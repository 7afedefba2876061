"""One and two single-threaded workers at 100,000 draws, and a day's traffic at 10,000."""

from dataclasses import replace

import numpy as np
import psutil
from distributed import Client

from benchmarks.common import GRAPHS, Day, Options, load_returns, print_header, print_row, seconds, verdict
from sgdlm.engines.base import Engine
from sgdlm.engines.cluster.connection import connect
from sgdlm.engines.cluster.engine import ClusterEngine
from sgdlm.runs.settings import changed

_ROUNDS = 5


def _loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _traffic(day: Day, engine: Engine, client: Client) -> tuple[str, ...]:
    """All that crosses the loopback interface, headers and heartbeats included."""
    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    start = _loopback_bytes()
    updated = day.update(engine)
    middle = _loopback_bytes()
    day.forecast(engine, updated)
    end = _loopback_bytes()
    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) - tasks
    small = replace(day, config=changed(day.config, importance_draws=256, draws=256))
    fixed = np.median([seconds(lambda: small.run(engine)) for _ in range(15)])
    return (
        f"{(middle - start) / 1e6:.2f} MB",
        f"{(end - middle) / 1e6:.2f} MB",
        str(tasks),
        f"{fixed * 1e3:.0f} ms",
    )


def main(options: Options) -> None:
    day = Day.prepare(load_returns(options.prices), **GRAPHS["regression"])
    large = replace(day, config=changed(day.config, importance_draws=100_000, draws=100_000))
    one, two = (changed(day.config, workers=count, threads=1, device=options.device) for count in (1, 2))
    with connect(one) as first, connect(two) as second:
        engines = [ClusterEngine(client, options.device, 60) for client in (first, second)]
        # Turn about, so that a change in the machine's speed touches both alike.
        times = [[seconds(lambda e=engine: large.run(e)) for engine in engines] for _ in range(_ROUNDS + 1)]
        medians = np.median(times[1:], axis=0)
        print_header(
            "Workers",
            "Day at 100,000 draws",
            "Update traffic",
            "Forecast traffic",
            "Tasks",
            "Day at 256 draws",
        )
        for count, engine, client, median in zip((1, 2), engines, (first, second), medians, strict=True):
            print_row(count, f"{median:.2f} s", *_traffic(day, engine, client))
    print(f"\nTwo workers to one: {verdict(medians[0] / medians[1], 1.6)}")
