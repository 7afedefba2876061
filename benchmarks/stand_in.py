"""A device that computes nothing: it waits a stated time for each draw, and answers at the real size."""

import time
from functools import cache

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask, block_count
from sgdlm.engines.cluster import worker
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.engines.turns import waves
from sgdlm.forecasts.issued import issue
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import BLOCK, ImportanceSums, Tally, moment_count

_WAVE_SECONDS = 0.01


class StandIn(LocalEngine):
    """Like a CPU worker, it does one thing at a time."""

    description = "a stand-in"

    def __init__(self, seconds_a_draw: float) -> None:
        self._seconds = seconds_a_draw

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        """As if every weight were one."""
        self._wait(draws)
        series, states = task.prior.mean.shape
        tallies = np.zeros((block_count(draws), len(Tally)))
        tallies[:, [Tally.DRAWS, Tally.WEIGHT, Tally.SQUARED_WEIGHT]] = BLOCK
        return ImportanceSums(np.zeros((series, moment_count(states)), np.int64), tallies, task.reference)

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        self._wait(draws)
        return _few_draws(task.horizon, plan.graph.series)

    def sample(self, request: Request) -> Sample:
        """A whole day's summaries have the same size for any number of draws."""
        return sample_of(self.forecast(request.plan, request.task, request.draws), request.books)

    def _wait(self, draws: range) -> None:
        for wave in waves(draws, int(_WAVE_SECONDS / self._seconds)):
            time.sleep(len(wave) * self._seconds)


@cache
def _few_draws(horizon: int, series: int) -> Singles:
    return 0.01 * np.random.default_rng(0).standard_normal((horizon, series, BLOCK), np.float32)


def install(seconds_a_draw: float) -> None:
    """On a worker, for the runs that start after this."""
    worker._shared_engine = lambda *_: StandIn(seconds_a_draw)
    worker.check_engine = lambda *_: 0.0
    # A worker's first summaries take a second to load their kernels.
    issue(None, sample_of(_few_draws(1, 1)))
