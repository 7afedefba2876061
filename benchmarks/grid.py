"""The paper's Table 3: seconds for 10,000 posterior and 10,000 forecast draws, by series and parents."""

from benchmarks.common import Day, Options, load_returns, median_seconds, print_header, print_row
from sgdlm.engines.base import Engine
from sgdlm.engines.local import local_engine

# (posterior, forecast) on four Tesla C2050 GPUs, by series and then by parents.
PAPER = {
    50: {5: (0.07, 0.07), 10: (0.11, 0.08), 20: (0.20, 0.10)},
    100: {5: (0.16, 0.25), 10: (0.21, 0.26), 20: (0.43, 0.32)},
    200: {5: (0.50, 1.17), 10: (0.61, 1.20), 20: (1.04, 1.31)},
    400: {5: (2.13, 6.75), 10: (2.32, 6.78), 20: (3.22, 7.01)},
}


def time_day(day: Day, engine: Engine) -> tuple[float, float]:
    updated = day.update(engine)
    return median_seconds(lambda: day.update(engine), 3), median_seconds(
        lambda: day.forecast(engine, updated), 3
    )


def main(options: Options) -> None:
    engine, returns = local_engine(options.device, None), load_returns(options.prices)
    print(f"\nEngine: {engine.description}")
    print_header("Series", "Parents", "Posterior", "Paper", "Forecast", "Paper")
    for series, by_parents in PAPER.items():
        for parents, paper in by_parents.items():
            day = Day.prepare(
                returns.isel(series=slice(series)), warm_up=100, preset="paper", parents=parents
            )
            ours = time_day(day, engine)
            print_row(
                series, parents, f"{ours[0]:.3f}", f"{paper[0]:.2f}", f"{ours[1]:.3f}", f"{paper[1]:.2f}"
            )
