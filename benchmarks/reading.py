"""Reading 4,000 series by 5,000 days, and a quarter of that, against plain `pandas.read_csv`."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.common import Options, print_header, print_row, seconds, verdict
from sgdlm import read_returns

SERIES, DAYS = 4000, 5000


def write_prices(folder: Path, series: int, days: int) -> dict[str, Path]:
    steps = np.random.default_rng(0).normal(0, 0.01, (days, series))
    prices = (100 * np.exp(steps.cumsum(axis=0))).round(4)
    dates = pa.array(pd.bdate_range("2000-01-03", periods=days).date)
    names = [f"S{number:04}" for number in range(series)]
    day, name = np.divmod(np.arange(prices.size), series)
    tables = {
        "wide": {"date": dates, **dict(zip(names, prices.T, strict=True))},
        "long": {"date": dates.take(day), "ticker": pa.array(names).take(name), "close": prices.ravel()},
    }
    for shape, columns in tables.items():
        csv.write_csv(pa.table(columns), folder / f"{shape}.csv", csv.WriteOptions(quoting_style="none"))
    (folder / "folder").mkdir()
    for each, close in zip(names, prices.T, strict=True):
        bars = {
            "Date": dates,
            "Open": close,
            "High": close,
            "Low": close,
            "Close": close,
            "Volume": day[::series],
        }
        csv.write_csv(
            pa.table(bars), folder / "folder" / f"{each}.csv", csv.WriteOptions(quoting_style="none")
        )
    return {shape: folder / f"{shape}.csv" for shape in tables} | {"folder": folder / "folder"}


def _files(path: Path) -> list[Path]:
    return sorted(path.iterdir()) if path.is_dir() else [path]


def _read_plainly(path: Path) -> None:
    for file in _files(path):
        pd.read_csv(file)


def main(options: Options) -> None:
    print_header("Shape", "Series × days", "File", "read_returns", "pandas.read_csv", "Ratio")
    for count in (SERIES // 4, SERIES):
        with tempfile.TemporaryDirectory() as folder:
            for shape, path in write_prices(Path(folder), count, DAYS).items():
                ours, plain = (
                    min(seconds(partial(read, path)) for _ in range(2))
                    for read in (read_returns, _read_plainly)
                )
                size, ratio = (
                    f"{sum(file.stat().st_size for file in _files(path)) / 1e6:.0f} MB",
                    verdict(ours / plain, 2, at_most=True),
                )
                print_row(shape, f"{count:,} × {DAYS:,}", size, f"{ours:.2f} s", f"{plain:.2f} s", ratio)
