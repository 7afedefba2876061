"""Share a range of draws among threads."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask, block_count, split
from sgdlm.engines.cpu.elimination import make_workspace
from sgdlm.engines.cpu.forecast import forecast, make_walkers
from sgdlm.engines.cpu.importance import Proposal, importance_sums, log_weights, make_sample
from sgdlm.engines.cpu.lanes import WIDTH, allocate
from sgdlm.engines.cpu.samples import host_sample
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.paths import path_draws, path_model, singles
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.engines.streams import Stream
from sgdlm.engines.threads import map_threads, usable_cores
from sgdlm.engines.turns import waves
from sgdlm.model.arrays import Floats, Singles
from sgdlm.model.dlm import NormalGamma, root, update
from sgdlm.model.importance import BLOCK, ImportanceSums, Tally, moment_count

_WAVE_VALUES = 100_000  # that a thread draws in a few milliseconds


def _proposal(plan: Plan, naive: NormalGamma) -> Proposal:
    predictors = naive.mean.shape[1] - plan.graph.slots
    return Proposal(singles(naive.mean), singles(root(naive.scale)), naive.dof / 2, predictors)


class CpuEngine(LocalEngine):
    def __init__(self, threads: int | None = None, memory_limit: int | None = None) -> None:
        self.threads, self._memory_limit = threads or usable_cores(), memory_limit
        self.description = f"CPU, {self.threads} thread{'s' * (self.threads > 1)}"
        self._local = threading.local()

    def _scratch(self, make: Callable[..., Any], *args: Any) -> Any:
        """This thread's `make(*args)`, kept from day to day because fresh pages are slow."""
        kept = vars(self._local)
        if kept.get(make.__name__, (None,))[0] != args:
            kept[make.__name__] = args, make(*args)
        return kept[make.__name__][1]

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        naive = update(task.prior, task.observation)
        series, states = naive.mean.shape
        proposal = _proposal(plan, naive)

        def weigh(share: range) -> ImportanceSums:
            moments = np.zeros((series, moment_count(states)), dtype=np.int64)
            tallies = np.zeros((block_count(share), len(Tally)))
            scratch = self._scratch(make_workspace, plan), self._scratch(make_sample, series, states)
            importance_sums(
                plan.schedule,
                *scratch,
                proposal,
                task.reference,
                task.stream,
                share.start,
                share.stop,
                moments,
                tallies,
            )
            return ImportanceSums(moments, tallies, task.reference)

        return ImportanceSums.pool(map_threads(weigh, split(draws, self.threads), self.threads))

    def log_weights(self, plan: Plan, naive: NormalGamma, stream: Stream, draws: int) -> Floats:
        """Of each draw that `importance_sums` adds up."""
        proposal, logs = _proposal(plan, naive), np.empty(draws)

        def weigh(share: range) -> None:
            scratch = self._scratch(make_workspace, plan), self._scratch(make_sample, *naive.mean.shape)
            log_weights(plan.schedule, *scratch, proposal, stream, share.start, share.stop, logs)

        map_threads(weigh, split(range(draws), self.threads), self.threads)
        return logs

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        model, drawn = path_model(task), path_draws(task, draws)
        drawn = drawn._replace(numbers=drawn.numbers.view(np.float32))  # Lanes load floats.
        series, states = task.prior.mean.shape
        paths = allocate(task.horizon * series * -(-len(draws) // WIDTH)).reshape(task.horizon, series, -1)

        def simulate(share: range) -> None:
            scratch = self._scratch(make_workspace, plan), self._scratch(make_walkers, series, states)
            forecast(
                plan.schedule,
                *scratch,
                model,
                task.stream,
                draws.start,
                share.start,
                share.stop,
                drawn,
                paths,
            )

        for wave in waves(draws, self.threads * BLOCK * -(-_WAVE_VALUES // (BLOCK * series * task.horizon))):
            map_threads(simulate, split(wave, self.threads), self.threads)
        return task.levels.of(paths[..., : len(draws)]) if task.levels else paths[..., : len(draws)]

    def days_at_once(self, request: Request, days: int) -> int:
        """The filter needs a thread of its own to run beside a forecast, which a limit does not leave it."""
        return int(self.threads >= usable_cores())

    def sample(self, request: Request) -> Sample:
        return host_sample(self, request, self.threads, self._memory_limit)
