"""What the benchmarks share: data, a warmed-up filter, timing and the table of results."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
import xarray as xr

from sgdlm import Config, read_returns
from sgdlm.config import changed
from sgdlm.engines.base import Engine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.evaluation.study.simulated_market import simulate_market
from sgdlm.filter.day import filter_day
from sgdlm.filter.paths import forecast_task
from sgdlm.filter.record import FilteredDay
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts.forecasting import Forecaster
from sgdlm.forecasts.recorder import Recorder
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.panel import Close, Panel
from sgdlm.inputs.pipeline import Input, Past
from sgdlm.inputs.quotes import ReturnQuotes
from sgdlm.model.arrays import Singles
from sgdlm.runs.loop import advance
from sgdlm.runs.new_store import first_state, split_input
from sgdlm.runs.sgdlm_run import Job, SgdlmRun
from sgdlm.runs.specification import specify, specify_forecasts
from sgdlm.store.writer import StoreWriter

Options = argparse.Namespace

GRAPHS: dict[str, dict[str, Any]] = {
    "default": {},
    "correlation": {"preset": "paper", "parent_rule": "correlation"},
    "regression": {"preset": "paper"},
    "heavy": {"preset": "paper", "ridge": 0.15},
}
# On the 400 stocks these are the paper's training period, and the two years before its test period.
TRAINING_DAYS, WARM_UP_DAYS = 814, 504
# Rows of a calm close and a stormy one: on the 400 stocks, 2006-01-26 and 2008-10-14.
CLOSES = 1334, 2018


@cache
def load_returns(prices: Path | None) -> xr.DataArray:
    return read_returns(prices) if prices else simulated_returns(400, 3291)


def simulated_returns(series: int, days: int) -> xr.DataArray:
    return np.log(simulate_market(series, days)).diff("time")


@dataclass(frozen=True)
class Day:
    """A filter that has settled, and the days that follow."""

    state: State
    later: Panel
    config: Config

    @staticmethod
    def prepare(returns: xr.DataArray, warm_up: int = WARM_UP_DAYS, **options: Any) -> "Day":
        times = returns["time"].values
        train_until = times[TRAINING_DAYS - 1].astype("datetime64[D]").item()
        given = Config(train_until=train_until, values="log-returns", **options)
        split = split_input(Input(quotes := ReturnQuotes(returns), quotes, Past.empty()), given)
        config, later = split.config, split.later
        state = first_state(split, specify(config))
        quick, engine = specify(changed(config, recouple="analytic")), CpuEngine()
        for close in later.days(slice(warm_up)):
            state, _ = filter_day(state, close, quick, engine)
        return Day(state, later.days(slice(warm_up, None)), config)

    @property
    def close(self) -> Close:
        return next(iter(self.later))

    def changed(self, **changes: Any) -> "Day":
        return replace(self, config=changed(self.config, **changes))

    def update(self, engine: Engine, **changes: Any) -> tuple[State, FilteredDay]:
        return filter_day(self.state, self.close, replace(specify(self.config), **changes), engine)

    def forecast(self, engine: DrawingEngine, updated: tuple[State, FilteredDay]) -> None:
        spec = specify(self.config)
        list(
            Forecaster(spec, Recorder(spec, specify_forecasts(self.config)), engine).records(
                [updated], None, 1
            )
        )

    def run(self, engine: DrawingEngine) -> None:
        """The update, the importance draws, the fit, the forecast draws and their summaries."""
        self.forecast(engine, self.update(engine))

    def backfill(self, engine: DrawingEngine, days: int) -> float:
        """Seconds for that many days, through the day loop and into a store."""
        panel = self.later.days(slice(days))
        run = SgdlmRun(Job(self.config, specify(self.config), self.state, panel, EventLog()), engine)
        with tempfile.TemporaryDirectory() as folder, StoreWriter(Path(folder, "store.zarr")) as writer:
            return seconds(lambda: advance(run, self.state, 0, panel, writer, None))


def draw_paths(state: State, spec: Spec, engine: Engine, horizon: int, draws: int) -> Singles:
    """Daily log-returns (horizon, m, draws). A longer horizon extends the same paths."""
    return engine.forecast(state.layout.plan, forecast_task(state, spec, horizon), range(draws))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """After one call that is not timed."""
    work()
    return float(np.median([seconds(work) for _ in range(repeats)]))


def vector_width() -> str:
    features = llvm.get_host_cpu_features()
    widths = {"avx512f": "AVX-512", "avx2": "AVX2"}
    return next((name for feature, name in widths.items() if features.get(feature)), "128-bit vectors")


def run_command(*arguments: object, env: dict[str, str] | None = None) -> tuple[float, float]:
    """Seconds and peak megabytes of `sgdlm` as a process of its own."""
    return run_python("-m", "sgdlm", *arguments, env=env)


def run_python(*arguments: object, env: dict[str, str] | None = None) -> tuple[float, float]:
    # A child's peak counts its parent's at the fork, so measure from a small go-between.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    command = [sys.executable, "-c", measure, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    if done.returncode:
        raise RuntimeError(done.stderr)
    elapsed, megabytes = map(float, done.stdout.split())
    return elapsed, megabytes


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def verdict(ratio: float, target: float, at_most: bool = False) -> str:
    met = ratio <= target if at_most else ratio >= target
    shown = f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.2f}"
    return f"{shown}× (target {'≤ ' if at_most else ''}{target:,g}×{'' if met else ', MISSED'})"
