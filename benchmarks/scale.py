"""Ten times the series, and ten times the draws, with the default preset on a simulated market."""

import tempfile
from pathlib import Path

from benchmarks.common import Options, print_header, print_row, run_command, verdict
from sgdlm.study.simulated_market import simulate_market

_TRAINING_DAYS = 750
# A further day is the difference of two runs, which must dwarf the noise in choosing parents.
_FEW_DAYS, _MANY_DAYS = 2, 102


def _prices(folder: Path, series: int, days: int) -> tuple[object, ...]:
    prices = simulate_market(series, _TRAINING_DAYS + 1 + days).to_pandas()
    prices.to_parquet(path := folder / f"{series}-{days}.parquet")
    return path, "--train-until", prices.index[_TRAINING_DAYS].date()


def main(options: Options) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def measure(series: int, days: int, draws: int) -> tuple[float, float]:
            store, sizes = (
                folder / f"{series}-{days}-{draws}.zarr",
                ("--draws", draws, "--importance-draws", draws),
            )
            cost = run_command(
                "run", *_prices(folder, series, days), "--store", store, *sizes, "--device", options.device
            )
            print_row(f"{series:,}", days, f"{draws:,}", f"{cost[0]:.1f} s", f"{cost[1]:,.0f} MB")
            return cost

        print_header("Series", "Days", "Draws", "Whole run, parent selection included", "Peak memory")
        short, small = measure(400, _FEW_DAYS, 10_000), measure(400, _MANY_DAYS, 10_000)
        large_short, large = measure(4_000, _FEW_DAYS, 10_000), measure(4_000, _MANY_DAYS, 10_000)
        many_short, many = measure(400, _FEW_DAYS, 100_000), measure(400, _MANY_DAYS, 100_000)
    day = small[0] - short[0]
    print(f"\nTen times the series, whole run: {verdict(large[0] / small[0], 20, at_most=True)}")
    print(
        f"Ten times the series, a further day: {verdict((large[0] - large_short[0]) / day, 13, at_most=True)}"
    )
    print(f"Ten times the series, peak memory over 1,500 MB: {verdict(large[1] / 1500, 1, at_most=True)}")
    print(f"Ten times the draws, a further day: {verdict((many[0] - many_short[0]) / day, 11, at_most=True)}")
    print(f"Ten times the draws: {many[1] - small[1]:.0f} MB more, of which the forecast draws are 137 MB")
