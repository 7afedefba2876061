"""Where one core's day goes, beside the least that each stage could take on this machine."""

from dataclasses import replace

import numba
import numpy as np

from benchmarks.common import GRAPHS, Day, Options, load_returns, print_header, print_row, seconds
from sgdlm.engines.base import ForecastTask, ImportanceTask
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cpu.lanes import WIDTH, allocate, fma, from_bits, load, store
from sgdlm.engines.cpu.philox import philox
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.plan import Plan, make_plan
from sgdlm.engines.samples.request import View
from sgdlm.forecasts.summaries import marginals_of
from sgdlm.model.graph import EMPTY

_REPEATS = 1_000_000


@numba.njit
def _multiply_adds(room: np.ndarray) -> None:
    """Eight independent chains in registers."""
    x, a, b, c, d = load(room, 0), load(room, 1), load(room, 2), load(room, 3), load(room, 4)
    e, f, g, h = load(room, 5), load(room, 6), load(room, 7), load(room, 8)
    for _ in range(_REPEATS):
        a, b, c, d = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x)
        e, f, g, h = fma(e, x, x), fma(f, x, x), fma(g, x, x), fma(h, x, x)
    store(room, 0, a + b + c + d + e + f + g + h)


@numba.njit
def _random_words(room: np.ndarray, key: int) -> None:
    """For one series after another, as the kernels make them."""
    for series in range(_REPEATS):
        a, b, c, d = philox((key, key, key, series, key), key)
        store(room, series & 7, from_bits(a | b | c | d))


def _best(work: object) -> float:
    return min(seconds(work) for _ in range(5))


class _Recorder(CpuEngine):
    """Keeps a day's two tasks and their answers, and gives the same answers again at no cost."""

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range):
        if not hasattr(self, "sums"):
            self.weighing, self.sums = task, super().importance_sums(plan, task, draws)
        return self.sums

    def forecast(self, plan: Plan, task: ForecastTask, draws: range):
        if not hasattr(self, "paths"):
            self.forecasting, self.paths = task, super().forecast(plan, task, draws)
        return self.paths


def _report(name: str, day: Day, multiply_add: float, word: float, byte: float) -> None:
    day = replace(day, config=day.config.model_copy(update={"threads": 1}))
    recorder, engine, plan, draws = _Recorder(1), CpuEngine(1), day.state.layout.plan, range(day.config.draws)
    day.run(recorder)

    def times(plan: Plan) -> tuple[float, float]:
        weighing = _best(lambda: engine.importance_sums(plan, recorder.weighing, draws))
        return weighing, _best(lambda: engine.forecast(plan, recorder.forecasting, draws))

    # With every slot empty the same states are drawn and summed, and there is nothing to eliminate or solve.
    drawing = times(make_plan(replace(plan.graph, parents=np.full_like(plan.graph.parents, EMPTY))))
    determinants, solving = np.subtract(times(plan), drawing)
    summaries = _best(lambda: marginals_of(sample_of(recorder.paths), View.DAYS))
    series, states = day.state.prior.mean.shape
    words = 4 * (2 + -(-states // 4) + -(-(states + 1) // 4))
    products = states * (states + 1) + (states + 1) * (states + 2) // 2
    stages = [
        (sum(drawing), series * len(draws) * (words * word + products * multiply_add)),
        (determinants, len(draws) * plan.cycles.multiply_adds * multiply_add),
        (summaries, recorder.paths.nbytes * byte),
    ]
    cells = [f"{1e3 * taken:.0f} ms ({1e3 * least:.0f})" for taken, least in stages]
    print_row(
        name,
        f"{plan.cycles.multiply_adds:,}",
        *cells,
        f"{1e3 * solving:.0f} ms",
        f"{1e3 * (_best(lambda: day.run(recorder)) - summaries):.0f} ms",
    )


def main(options: Options) -> None:
    room, large = allocate(9), np.ones(2**26, dtype=np.float32)
    multiply_add = _best(lambda: _multiply_adds(room)) / (8 * WIDTH * _REPEATS)
    word = _best(lambda: _random_words(room, 1)) / (4 * WIDTH * _REPEATS)
    byte = _best(large.max) / large.nbytes
    print(
        f"\nOne core: {1e-9 / multiply_add:.0f} G multiply-adds, {1e-9 / word:.1f} G Philox words, "
        f"{1e-9 / byte:.0f} GB read a second"
    )
    print_header(
        "Graph",
        "Multiply-adds a determinant",
        "Drawing and summing (limit)",
        "Determinants (limit)",
        "Summaries (limit)",
        "Forecast solves",
        "The rest",
    )
    for name, settings in GRAPHS.items():
        _report(name, Day.prepare(load_returns(options.prices), **settings), multiply_add, word, byte)
