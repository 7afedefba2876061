"""The queries at 4,000 series, and a night at 10,000, with the default preset on a simulated market."""

import tempfile
from pathlib import Path

from benchmarks.common import Options, print_header, print_row, run_command, run_python
from sgdlm.evaluation.study.simulated_market import simulate_market

_TRAINING_DAYS = 250
_QUERIES = {
    "`risk`, equal weights, 10 days": "sgdlm.risk(store, dict.fromkeys(names, 1 / len(names)), horizon=10)",
    "`covariance`": "sgdlm.covariance(store)",
    "`posterior`": "sgdlm.posterior(store)",
}
_OPENING = "import sgdlm, sys, xarray; store = sys.argv[1]; names = xarray.open_zarr(store).series.values; "


def _show(series: int, task: str, cost: tuple[float, float]) -> None:
    print_row(f"{series:,}", task, f"{cost[0]:.0f} s", f"{cost[1]:,.0f} MB")


def _two_nights(folder: Path, series: int, device: str) -> Path:
    prices = simulate_market(series, _TRAINING_DAYS + 3).to_pandas()
    prices.to_parquet(source := folder / f"{series}.parquet")
    days, store = prices.index.date, folder / f"{series}.zarr"
    run = "run", source, "--store", store, "--device", device
    _show(series, "A new store", run_command(*run, "--train-until", days[-3], "--until", days[-2]))
    _show(series, "A night", run_command(*run))
    return store


def main(options: Options) -> None:
    print_header("Series", "Task", "Time", "Peak memory")
    with tempfile.TemporaryDirectory() as folder:
        store = _two_nights(Path(folder), 4_000, options.device)
        for task, code in _QUERIES.items():
            _show(4_000, task, run_python("-c", _OPENING + code, store))
        _show(4_000, "The report", run_command("report", store, "--out", Path(folder, "report.html")))
        _two_nights(Path(folder), 10_000, options.device)
