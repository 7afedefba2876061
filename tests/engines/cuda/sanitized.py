"""Run kernels under a sanitizer, with its runtime preloaded. Arguments: its name, a case, the .cu files."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask
from sgdlm.engines.cuda import engine
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.launcher import kernel_names, read_source
from sgdlm.engines.first_day import FirstDay
from sgdlm.engines.plan import make_plan
from sgdlm.engines.samples.questions import (
    Brackets,
    ClippedSums,
    Histogram,
    Members,
    OutcomeRanks,
    Products,
    RoughQuartiles,
    Runaways,
    WindowSums,
)
from sgdlm.engines.samples.request import RUN, HeldPortfolios, Request, View
from sgdlm.engines.streams import Stream
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation
from sgdlm.model.graph import Graph
from sgdlm.model.importance import Reference
from sgdlm.model.levels.transforms import PathMap
from sgdlm.model.shocks import Shocks
from tests import cases
from tests.engines.cuda.emulator import install


def ask_everything(sample):
    series, ones = sample.series, np.ones((sample.horizon, sample.series + 1), np.float32)
    for view in (View.DAYS_AND_SUMS, View.RETURNS):
        sample.order_statistics(view, np.arange(0, sample.count, 31))
        low, high = sample.ask(RoughQuartiles(view))
        brackets = Brackets(np.arange(len(low)), low, high)
        sample.ask(Histogram(view, len(low), brackets, 3))
        sample.ask(Members(view, len(low), brackets))
    sample.ask(ClippedSums(View.DAYS, -ones[:, :series].ravel(), ones[:, :series].ravel()))
    sample.ask(OutcomeRanks(ones[0], np.ones(series, bool)))
    sample.ask(Runaways(ones, ones))
    sample.ask(WindowSums(np.tile([-1.0, 1], (2, 2, 1)), np.tile([-1.0, 1, 0], (2, 2, 2, 1))))
    sample.ask(Products(-ones[0, :series], ones[0, :series]))


def eliminate(cuda, draws, **graph):
    rng = np.random.default_rng(0)
    graph = cases.random_graph(rng, **graph)
    plan, task = make_plan(graph), cases.forecast_task(rng, graph)
    assert np.isfinite(
        cuda.importance_sums(plan, cases.importance_task(graph, task.prior), draws).tallies
    ).all()
    assert np.isfinite(cuda.forecast(plan, task, draws)).all()


def in_shared_memory(cuda):
    eliminate(cuda, range(2), series=90, slots=3, aggregates=1)
    eliminate(cuda, range(2), series=30, slots=3)  # a small block, with panels
    eliminate(cuda, range(2), series=4, slots=3)  # no head
    eliminate(cuda, range(2), series=1, slots=0)


def in_global_memory(cuda):
    """More draws than workspaces, and then a tail with panels."""
    eliminate(cuda.without_shared_memory(), range(9), series=4, slots=3)
    eliminate(cuda.without_shared_memory(), range(1), series=90, slots=20)


def triangle():
    # A triangle near which pivots vanish, so that some draws are done again; a chain; and an aggregate.
    parents = np.array([[1, 2], [0, 2], [0, 1], [0, 7], [3, 1], [4, -1], [5, 3]])
    plan, series, states = make_plan(Graph(parents, np.full((1, 7), 0.1))), 7, 4
    mean, ones = np.full((series, states), 0.1), np.ones(series)
    mean[:3, 2:] = 1
    identity = np.tile(np.eye(states), (series, 1, 1))
    prior, stream = NormalGamma(mean, 0.02**2 * identity, 9 * ones, ones), Stream(1, 2, 0)
    dynamics = Dynamics(2, 0.9 * ones, 0.9 * ones, 0.9 * ones, identity)
    return plan, ForecastTask(prior, dynamics, np.ones((series, 2)), 1, 2, stream)


def with_pivoting(cuda):
    plan, task = triangle()
    prior = task.prior
    seen = Observation(prior.variance, prior.mean, prior.variance)
    cuda.importance_sums(plan, ImportanceTask(prior, seen, Reference(1.0, -1.0), task.stream), range(100))
    assert np.isfinite(cuda.forecast(plan, task, range(130))).all()


def the_rest(cuda):
    plan, task = triangle()
    (series, states), ones = task.prior.mean.shape, task.prior.variance
    task = replace(task, prior=task.prior._replace(mean=task.prior.mean / 4))  # far from small pivots
    # Levels with a sum, on a first day that a scenario gives.
    levels = PathMap(
        np.ones((2, series)), 0.1 * np.tri(2)[..., None] * ones, np.resize([0, 0.5, 1], series), ones[None]
    )

    def first_day(draws):
        shocks, normals, along = (
            np.zeros((rows, len(draws)), np.float32) for rows in (series + 2, series, series)
        )
        return FirstDay(np.array(draws), np.eye(series, states, dtype=np.float32), shocks, normals, along)

    scenario = replace(task, path_map=levels, given=first_day)
    assert np.isfinite(cuda.forecast(plan, scenario, range(130))).all()
    shocked = cases.with_factors(np.random.default_rng(0), replace(task, shocks=Shocks(9.0, True, 0.2)))
    ask_everything(
        cuda.sample(Request(plan, shocked, range(RUN + 2), HeldPortfolios(np.tri(2, series), (1, 2))))
    )


CASES = {"shared": in_shared_memory, "global": in_global_memory, "pivoting": with_pivoting, "rest": the_rest}


def main(sanitizer, case, *sources):
    # So little memory that the sample's paths are filled in parts.
    cupy = install(sanitizer=sanitizer, memory=500_000)
    cupy.capacity = 2**28
    engine.SOURCES = [Path(source) for source in sources]
    # Each array on its own, so that reading beyond one shows.
    Device.upload = lambda _, *arrays: [cupy.asarray(array.flatten()) for array in arrays]
    for work in CASES.values() if case == "all" else [CASES[case]]:
        work(engine.CudaEngine())
    if case == "all":
        kernels = {name for source in engine.SOURCES for name in kernel_names(read_source(source))}
        assert {name for name, _ in cupy.launches} == kernels


if __name__ == "__main__":
    main(*sys.argv[1:])
