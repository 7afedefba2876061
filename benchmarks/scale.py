"""Ten times the series, and ten times the draws, with the default preset on a simulated market."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import (
    TRAINING_DAYS,
    Day,
    Options,
    print_header,
    print_row,
    run_command,
    simulated_returns,
    verdict,
)
from sgdlm.engines.local import local_engine
from sgdlm.evaluation.study.simulated_market import simulate_market

# These days hold one new choice of parents and one commit, so that each bears its share of both.
_DAYS = 64
_TURNS = 5
_SIZES = (400, 10_000), (4_000, 10_000), (400, 100_000)


def _whole_run(series: int, draws: int, device: str) -> tuple[float, float]:
    prices = simulate_market(series, TRAINING_DAYS + 1 + _DAYS).to_pandas()
    with tempfile.TemporaryDirectory() as folder:
        prices.to_parquet(source := Path(folder, "prices.parquet"))
        cost = run_command(
            *("run", source, "--store", Path(folder, "store.zarr"), "--device", device),
            *("--train-until", prices.index[TRAINING_DAYS].date()),
            *("--draws", draws, "--importance-draws", draws),
        )
    print_row(f"{series:,}", f"{draws:,}", f"{cost[0]:.1f} s", f"{cost[1]:,.0f} MB")
    return cost


def _days_in_turns(device: str) -> None:
    """The small run is timed before and after each large one, as a shared machine's speed keeps changing."""
    engine = local_engine(device, None)
    # As many days go first, since a graph that has been chosen anew may fill in more.
    rows = TRAINING_DAYS + 1 + 2 * _DAYS
    small, *large = (
        Day.prepare(simulated_returns(series, rows), _DAYS, draws=n, importance_draws=n)
        for series, n in _SIZES
    )
    small.backfill(engine, 2)
    times = [small.backfill(engine, _DAYS)]
    for day in large * _TURNS:
        times += day.backfill(engine, _DAYS), small.backfill(engine, _DAYS)
    smalls, larges = np.array(times[::2]) / _DAYS, np.array(times[1::2]) / _DAYS
    ratios = larges / ((smalls[:-1] + smalls[1:]) / 2)
    print(f"\nA day of the small run: {np.median(smalls):.3f} s ({smalls.min():.3f} to {smalls.max():.3f})")
    print_header("Ten times the", "A day", "Over the small run's", "Each turn")
    for k, (name, target) in enumerate([("series", 13), ("draws", 11)]):
        own, each = ratios[k::2], np.median(larges[k::2])
        print_row(name, f"{each:.2f} s", verdict(np.median(own), target, at_most=True), own.round(1))


def main(options: Options) -> None:
    _days_in_turns(options.device)  # First, so that no whole run has to compile the kernels.
    print_header("Series", "Draws", f"A run of {_DAYS} days, parent selection included", "Peak memory")
    small, large, many = (_whole_run(*size, options.device) for size in _SIZES)
    print(f"\nTen times the series, whole run: {verdict(large[0] / small[0], 20, at_most=True)}")
    print(f"Ten times the series, peak memory over 1,500 MB: {verdict(large[1] / 1500, 1, at_most=True)}")
    print(f"Ten times the draws: {many[1] - small[1]:.0f} MB more, of which the forecast draws are 137 MB")
