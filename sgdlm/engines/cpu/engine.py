"""Share a range of draws among threads."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sgdlm.cores import usable_cores
from sgdlm.engines.base import ForecastTask, ImportanceTask, block_count, split
from sgdlm.engines.cpu.common import make_common_walker
from sgdlm.engines.cpu.elimination import Workspace, make_workspace
from sgdlm.engines.cpu.forecast import Walkers, forecast, make_walkers
from sgdlm.engines.cpu.importance import Block, Proposal, importance_sums, log_weights, make_block
from sgdlm.engines.cpu.lanes import WIDTH, allocate
from sgdlm.engines.cpu.quoting import quote_paths
from sgdlm.engines.cpu.samples import host_sample
from sgdlm.engines.cpu.sweeps import Iterates, make_iterates, make_sweeps, node_noise
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.paths import PathStarts, path_model, path_starts, singles
from sgdlm.engines.plan import Plan
from sgdlm.engines.quoting import flat_map
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.engines.streams import Stream
from sgdlm.engines.threads import map_threads
from sgdlm.engines.turns import waves
from sgdlm.model.arrays import Floats, Singles
from sgdlm.model.dlm import NormalGamma, update
from sgdlm.model.importance import BLOCK, ImportanceSums, Tally, moment_count
from sgdlm.model.stacks import root

_WAVE_VALUES = 100_000  # that a thread draws in a few milliseconds
_MOST_SHARES, _LEAST_SHARE_BLOCKS = 6, 6  # Starting a share holds the GIL, so they must not be tiny.
# With fewer than these to the time of an elimination, no graph with cycles is worth a pilot.
_FEWEST_SWEEPS = 10
# A tile may take so many times that before it is eliminated after all.
_PATIENCE = 2


def _proposal(plan: Plan, naive: NormalGamma) -> Proposal:
    predictors = naive.mean.shape[1] - plan.graph.slots
    return Proposal(singles(naive.mean), singles(root(naive.scale)), naive.dof / 2, predictors)


def _importance_scratch(plan: Plan, states: int) -> tuple[Workspace, Block]:
    return make_workspace(plan), make_block(plan.graph.series, states)


def _forecast_scratch(plan: Plan, states: int) -> tuple[Workspace, Iterates, Walkers]:
    return make_workspace(plan), make_iterates(plan.graph.nodes), make_walkers(plan.graph.series, states)


def _blank_paths(horizon: int, series: int, draws: int) -> Singles:
    return allocate(horizon * series * -(-draws // WIDTH)).reshape(horizon, series, -1)


class CpuEngine(LocalEngine):
    def __init__(self, threads: int | None = None, memory_limit: int | None = None) -> None:
        self.threads, self._memory_limit = threads or usable_cores(), memory_limit
        self.description = f"CPU, {self.threads} thread{'s' * (self.threads > 1)}"
        self._local = threading.local()

    def _scratch(self, make: Callable[..., Any], *args: Any) -> Any:
        """Return this thread's `make(*args)`, kept from day to day because fresh pages are slow."""
        kept = vars(self._local)
        if kept.get(make.__name__, (None,))[0] != args:
            kept[make.__name__] = args, make(*args)
        return kept[make.__name__][1]

    def _shares(self, draws: range) -> list[range]:
        """Split the draws into several shares for each thread, so that a slow core keeps nobody waiting."""
        each = min(block_count(draws) // (_LEAST_SHARE_BLOCKS * self.threads), _MOST_SHARES)
        return split(draws, self.threads * max(each, 1) if self.threads > 1 else 1)

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        naive, plan = update(task.prior, task.observation), plan.cycles
        series, states = naive.mean.shape
        proposal = _proposal(plan, naive)

        def weigh(share: range) -> ImportanceSums:
            moments = np.zeros((series, moment_count(states)), dtype=np.int64)
            tallies = np.zeros((block_count(share), len(Tally)))
            importance_sums(
                plan.schedule,
                *self._scratch(_importance_scratch, plan, states),
                proposal,
                task.reference,
                task.stream,
                share.start,
                share.stop,
                moments,
                tallies,
            )
            return ImportanceSums(moments, tallies, task.reference)

        return ImportanceSums.pool(*map_threads(weigh, self._shares(draws), self.threads))

    def log_weights(self, plan: Plan, naive: NormalGamma, stream: Stream, draws: int) -> Floats:
        """Return the log weight of each draw that `importance_sums` adds up."""
        proposal, logs, plan = _proposal(plan, naive), np.empty(draws), plan.cycles

        def weigh(share: range) -> None:
            scratch = self._scratch(_importance_scratch, plan, naive.mean.shape[1])
            log_weights(plan.schedule, *scratch, proposal, stream, share.start, share.stop, logs)

        map_threads(weigh, self._shares(range(draws)), self.threads)
        return logs

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        model, (series, states) = path_model(task), task.prior.mean.shape
        noise, sweeps = (
            node_noise(plan.graph, singles(np.sqrt(task.prior.variance))),
            self._scratch(make_sweeps, plan),
        )

        def simulate(most: int, starts: PathStarts, paths: Singles, origin: int, share: range) -> bool:
            return forecast(
                plan.schedule,
                sweeps._replace(most=most),
                noise,
                *self._scratch(_forecast_scratch, plan, states),
                self._scratch(make_common_walker, *model.common.first_lags.shape),
                model,
                task.stream,
                origin,
                share.start,
                share.stop,
                starts._replace(numbers=starts.numbers.view(np.float32)),  # Lanes load floats.
                paths,
            )

        # The pilot is the same whichever draws are asked for, so that every share is solved alike.
        pilot = path_starts(replace(task, given=None), range(WIDTH))
        sweeping = sweeps.most >= _FEWEST_SWEEPS and simulate(
            sweeps.most, pilot, _blank_paths(1, series, WIDTH), 0, range(WIDTH)
        )
        paths = _blank_paths(task.horizon, series, len(draws))
        starts, flat = path_starts(task, draws), task.return_map and flat_map(task.return_map)

        def fill(share: range) -> None:
            simulate(sweeping * _PATIENCE * sweeps.most, starts, paths, draws.start, share)
            if flat:
                columns = range(share.start - draws.start, share.stop - draws.start)
                quote_paths(flat, model.is_open, task.stream, starts.numbers, paths, columns)

        for wave in waves(draws, self.threads * BLOCK * -(-_WAVE_VALUES // (BLOCK * series * task.horizon))):
            map_threads(fill, self._shares(wave), self.threads)
        return task.path_map.of(paths[..., : len(draws)]) if task.path_map else paths[..., : len(draws)]

    def days_at_once(self, request: Request, days: int) -> int:
        """Allow one day beside the filter, or none if the threads are limited to fewer than the cores."""
        return int(self.threads >= usable_cores())

    def sample(self, request: Request) -> Sample:
        return host_sample(self, request, self.threads, self._memory_limit)
