"""One night at 400 series, from process start to exit, on a young and an old store; and reading them."""

import json
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import (
    Day,
    Options,
    load_returns,
    median_seconds,
    print_header,
    print_row,
    run_command,
    verdict,
)
from benchmarks.day import time_baseline
from sgdlm import Config, run
from sgdlm.store.durable import replace_file
from sgdlm.store.metadata import METADATA_FILE, to_json
from sgdlm.store.root import read_root

TRAINING_DAYS = 250
# Both end 60 days into a chunk of 64, where a night has nearly the most to rewrite.
AGES = {"one year": 252, "ten years": 2556}
CHEAP = {"recouple": "analytic", "draws": 100}
REPEATS = 5
DAYS_BACK = 5  # The state before that day is then replayed for three rows, which is the most.


def build_stores(prices: pd.DataFrame, folder: Path) -> None:
    """Filter and forecast every day with cheap settings, then switch the stores to the default ones.

    Rows, chunks and states have the size that the defaults would give them, and both stores have one graph.
    """
    source, growing = folder / "prices.csv", folder / "growing"
    prices.to_csv(source)
    days = prices.index.date
    for age, rows in AGES.items():
        config = Config(train_until=days[TRAINING_DAYS], until=days[TRAINING_DAYS + rows], **CHEAP)
        run(source, growing, config)
        store = linked_copy(growing, folder / age)
        root = read_root(store)
        settings = json.loads(root.attrs["settings"]) | {name: getattr(Config(), name) for name in CHEAP}
        root = replace(root, attrs=root.attrs | {"settings": json.dumps(settings, sort_keys=True)})
        replace_file(store / METADATA_FILE, to_json(root.document()))


def linked_copy(store: Path, copy: Path) -> Path:
    """A commit replaces files and never edits one, so links will do."""
    return shutil.copytree(store, copy, copy_function=os.link)


def time_night(prices: pd.DataFrame, store: Path, device: str, revisions: int = 0) -> float:
    source, times = store.with_name("tonight.csv"), []
    prices.to_csv(source, float_format="%.8g")
    for _ in range(1 + REPEATS):
        copy = linked_copy(store, store.with_name("tonight"))
        times.append(run_command("run", source, "--store", copy, "--device", device)[0])
        if read_root(copy).rows != read_root(store).rows + 1:
            raise RuntimeError("the night did not add one day")
        if len(read_root(copy).revisions) != revisions:
            raise RuntimeError(f"the night did not make {revisions} revisions")
        shutil.rmtree(copy)
    return float(np.median(times[1:]))  # The first warms the caches.


def report_nights(prices: pd.DataFrame, folder: Path, dense_day: float, device: str) -> None:
    print_header("Input", *(f"Night, {age}" for age in AGES), "Slower one to dense day", "Ten years to one")
    for name, first in (("last 5 rows", -5), ("whole history", 0)):
        young, old = (
            time_night(prices.iloc[: TRAINING_DAYS + rows + 2].iloc[first:], folder / age, device)
            for age, rows in AGES.items()
        )
        share = verdict(max(young, old) / dense_day, 0.1, at_most=True)
        print_row(name, f"{young:.2f} s", f"{old:.2f} s", share, verdict(old / young, 1.2, at_most=True))


def report_corrections(prices: pd.DataFrame, folder: Path, device: str) -> None:
    print_header("Input", "Store", "Ordinary night", f"Correction {DAYS_BACK} days back", "Ratio")
    for name, first in (("last 10 rows", -10), ("whole history", 0)):
        for age, rows in AGES.items():
            tonight = prices.iloc[: TRAINING_DAYS + rows + 2].iloc[first:]
            corrected = tonight.copy()
            corrected.iloc[-1 - DAYS_BACK, 0] *= 1.02
            ordinary = time_night(tonight, folder / age, device)
            revising = time_night(corrected, folder / age, device, revisions=1)
            ratio = verdict(revising / ordinary, 2, at_most=True)
            print_row(name, age, f"{ordinary:.2f} s", f"{revising:.2f} s", ratio)


def report_reads(stores: dict[str, Path]) -> None:
    print_header("Open and read", "`open_zarr`", *stores)
    for name, dim in (("one series' history", "series"), ("one day's cross-section", "time")):
        for label, variables in (("quantiles", ["forecast_quantile"]), ("every variable", None)):
            for how, chunks in (("as it comes", {}), ("`chunks=None`", None)):
                times = (time_read(store, dim, variables, chunks) for store in stores.values())
                print_row(f"{name}, {label}", how, *(f"{each:.2f} s" for each in times))


def time_read(store: Path, dim: str, variables: list[str] | None, chunks: dict | None) -> float:
    def read() -> None:
        opened = xr.open_zarr(store, chunks=chunks)
        (opened[variables] if variables else opened).isel({dim: -1}).load()

    return median_seconds(read, REPEATS)


def main(options: Options) -> None:
    returns = load_returns(options.prices)
    prices = 100 * np.exp(returns.to_pandas().cumsum())
    _, dense_day = time_baseline(Day.prepare(returns), 1)
    print(f"\nDense day on one core: {dense_day:.1f} s")
    with tempfile.TemporaryDirectory() as name:
        build_stores(prices, Path(name))
        report_nights(prices, Path(name), dense_day, options.device)
        report_corrections(prices, Path(name), options.device)
        report_reads({age: Path(name, age) for age in AGES})
