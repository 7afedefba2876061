"""One day at 400 series, 10 parents and 10,000 + 10,000 draws, against the dense baseline."""

import numpy as np

from benchmarks.baseline import Baseline
from benchmarks.common import (
    GRAPHS,
    Day,
    Options,
    load_returns,
    median_seconds,
    print_header,
    print_row,
    seconds,
    vector_width,
    verdict,
)
from sgdlm.cores import usable_cores
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.local import local_engine

TARGETS = {"default": 150, "correlation": 250, "regression": 130, "heavy": 48}
_TURNS = 5


def time_baseline(day: Day, processes: int) -> tuple[float, float]:
    """Seconds for the update, and for the whole day."""
    with Baseline(processes) as baseline:
        updated = day.update(baseline, importance_draws=256 * processes)  # Starts the processes.
        update = seconds(lambda: day.update(baseline))
        return update, update + seconds(lambda: day.forecast(baseline, updated))


def compare(graph: str, day: Day, engine: DrawingEngine) -> None:
    """In turns, since a shared machine's speed can change by half from one minute to the next."""
    dense_update, dense_day, tuned, analytic = np.transpose(
        [
            (
                *time_baseline(day, usable_cores()),
                median_seconds(lambda: day.run(engine), 15),
                median_seconds(lambda: day.update(engine, recouple="analytic"), 25),
            )
            for _ in range(_TURNS)
        ]
    )
    ratios = dense_day / tuned
    print_row(
        graph,
        f"{np.median(dense_day):.1f} s",
        f"{np.median(tuned):.3f} s",
        verdict(np.median(ratios), TARGETS[graph]),
        f"{ratios.min():.0f} to {ratios.max():.0f}",
        f"{np.median(dense_update):.1f} s",
        f"{np.median(analytic) * 1e3:.1f} ms",
        verdict(np.median(dense_update / analytic), 1000),
    )


def main(options: Options) -> None:
    engine = local_engine(options.device, None)
    print(f"\nEngine: {engine.description}, with {vector_width()}")
    print_header(
        "Graph", "Dense day", "Day", "Ratio", "Its range", "Dense update", "Analytic update", "Ratio"
    )
    for graph, settings in GRAPHS.items():
        compare(graph, Day.prepare(load_returns(options.prices), **settings), engine)
