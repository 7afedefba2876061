"""A card's speed against its targets, and against dense LU and the CPU engine."""

import sys
import traceback
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

import sgdlm
from benchmarks.common import (
    TRAINING_DAYS,
    Day,
    Options,
    median_seconds,
    print_header,
    print_row,
    seconds,
    simulated_returns,
)
from benchmarks.dense_lu import lu_seconds, rivals
from benchmarks.gpu_sizes import FULL, Sizes, default_day, returns_of, sizes_of
from sgdlm import smc
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda.device import one_line
from sgdlm.engines.local import local_engine
from sgdlm.smc.resampling.kernels import METHODS

_OBSERVATIONS = 10
# In posterior deviations over the root of the particles' number. Rounding that changes one ancestor changes
# all that follows, so devices may differ by the filter's whole Monte Carlo error, which is a few of these.
_LEARNING_TOLERANCE = 30


def _ms(time: float) -> str:
    return f"{1e3 * time:,.1f} ms"


class Figures:
    """Each method prints some rows of the table."""

    def __init__(self, returns: xr.DataArray, sizes: Sizes) -> None:
        self._returns, self._sizes, self._engine = returns, sizes, local_engine("cuda", None)
        self._day, self._series = default_day(returns, sizes), returns.sizes["series"]
        self._day_seconds = np.nan
        self._judged = sizes == FULL and self._series == FULL.series
        print(f"\nCard: {self._engine.description}. Days are timed in a backfill, store included.")

    def _against(self, figure: str, measured: str, target: str, met: bool) -> None:
        verdict = ("met" if met else "MISSED") if self._judged else "not judged at this size"
        print_row(figure, measured, target, verdict)

    def _backfill(self, figure: str, day: Day, days: int, limit: float | None) -> float:
        """The first pass compiles kernels for each graph that it meets, so it is shown apart."""
        first, time = (day.backfill(self._engine, days) / days for _ in range(2))
        figure = f"{figure}, over {days:,} days from {day.close.time.astype('datetime64[D]')}"
        measured = f"{_ms(time)} (first pass {_ms(first)})"
        if limit:
            self._against(figure, measured, f"at most {1e3 * limit:g} ms", time <= limit)
        else:
            print_row(figure, measured, "", "")
        return time

    def default_day(self) -> None:
        figure = f"A day of {self._series:,} series, {self._sizes.draws:,} + {self._sizes.draws:,} draws"
        self._day_seconds = self._backfill(figure, self._day, self._sizes.many_days, 0.010)

    def cpu_day(self) -> None:
        cpu, days = CpuEngine(), self._sizes.many_days
        self._day.backfill(cpu, 2)
        time = self._day.backfill(cpu, days) / days
        print_row(f"The same day on the {cpu.description}", _ms(time), "", "")
        print_row("The CPU's day over the card's", f"{time / self._day_seconds:,.1f}×", "", "")

    def larger_days(self) -> None:
        sizes, draws = self._sizes, self._sizes.many_draws
        for day in (self._day, default_day(self._returns, sizes._replace(warm_up=sizes.stormy_warm_up))):
            figure = f"A day of {draws:,} + {draws:,} draws"
            self._backfill(figure, day.changed(draws=draws, importance_draws=draws), sizes.days, 0.040)
            figure = f"A default day with a horizon of {sizes.horizon}"
            self._backfill(figure, day.changed(horizon=sizes.horizon), sizes.days, None)

    def many_series(self) -> None:
        sizes = self._sizes
        # As many days go first, since a graph that has been chosen anew may fill in more.
        returns = simulated_returns(sizes.many_series, TRAINING_DAYS + 2 * sizes.days + 1)
        day = default_day(returns, sizes._replace(warm_up=sizes.days))
        self._backfill(f"A day of {sizes.many_series:,} simulated series", day, sizes.days, 0.150)

    def risk(self) -> None:
        sizes, config = self._sizes, self._day.config
        given = {"train_until": config.train_until, "parents": sizes.parents, "draws": sizes.draws}
        store = sgdlm.run(self._returns[: TRAINING_DAYS + 1], None, given | {"device": "cpu"})
        names = store["forecast_sd"].isel(time=-1).dropna("series")["series"].values.tolist()
        weights = dict.fromkeys(names, 1 / len(names))
        ask = partial(
            sgdlm.risk, store, weights, horizon=sizes.horizon, draws=sizes.risk_draws, device="cuda"
        )
        first, time = seconds(ask), seconds(ask)
        figure = f"`risk`, {sizes.risk_draws:,} draws over {sizes.horizon} days"
        self._against(figure, f"{time:.2f} s (first call {first:.2f} s)", "at most 5 s", time <= 5)

    def _on_both(self, figure: str, work: Callable[..., object], verdict: str) -> None:
        card, cpu = (median_seconds(partial(work, device=device), 3) for device in ("cuda", "cpu"))
        print_row(figure, f"{_ms(card)} (CPU {_ms(cpu)})", "the CPU's result", verdict)

    def resampling(self) -> None:
        count = self._sizes.particles
        weights = np.random.default_rng(0).lognormal(0, 2, count)
        for method in METHODS:
            work = partial(smc.resample, weights, count, method)
            np.testing.assert_array_equal(work(device="cuda"), work(device="cpu"))
            self._on_both(f"Resampling {count:,} particles, {method}", work, "equal")

    def learning(self) -> None:
        count, rng = self._sizes.particles, np.random.default_rng(0)
        y = rng.normal(0, 0.1**0.5, _OBSERVATIONS).cumsum() + rng.normal(size=_OBSERVATIONS)
        work = partial(smc.particle_learning, y, particles=count)
        card, cpu = work(device="cuda"), work(device="cpu")
        error = np.max(
            [
                np.abs(card[f"{name}_{moment}"] - cpu[f"{name}_{moment}"]) / cpu[f"{name}_sd"]
                for name in ("level", "observation_variance", "level_variance")
                for moment in ("mean", "sd")
            ]
        )
        np.testing.assert_array_less(error, _LEARNING_TOLERANCE / np.sqrt(count))
        figure = f"Particle learning, {count:,} particles over {_OBSERVATIONS} observations"
        self._on_both(figure, work, f"within {error:.0e} posterior deviations")

    def dense_lu(self) -> None:
        """A day factors a matrix for each importance draw and each forecast draw. Nothing else is counted."""
        state, count, times = self._day.state, 2 * self._sizes.draws, {}
        graph = state.layout.plan.graph
        matrix = graph.matrix(graph.coefficients(state.prior.mean))
        for name, rival in rivals():
            try:
                times[name] = lu_seconds(rival, matrix, count)
                print_row(f"{count:,} dense LUs by {name}", _ms(times[name]), "", "")
            except Exception as error:  # A build of PyTorch need not have every library.
                print_row(f"{count:,} dense LUs by {name}", one_line(error), "", "not run")
        ratio = min(times.values()) / self._day_seconds
        figure = f"The fastest of those ({min(times, key=times.get)}) over the card's day"
        self._against(figure, f"{ratio:,.1f}×", "at least 20×", ratio >= 20)


def main(options: Options) -> None:
    figures, failed = Figures(returns_of(options), sizes_of(options)), []
    print_header("Figure", "Measured", "Target", "Verdict")
    # The dense matrices come last, since their libraries keep the card's memory.
    for measure in (
        figures.default_day,
        figures.cpu_day,
        figures.larger_days,
        figures.risk,
        figures.resampling,
        figures.learning,
        figures.many_series,
        figures.dense_lu,
    ):
        try:
            measure()
        except Exception as error:  # The other figures are still worth having.
            traceback.print_exc()
            print_row(measure.__name__, one_line(error), "", "FAILED")
            failed.append(measure.__name__)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")
