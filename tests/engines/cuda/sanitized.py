"""Run every kernel under a sanitizer, with its runtime preloaded. Arguments: its name, a .cu file."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask
from sgdlm.engines.cuda import engine
from sgdlm.engines.cuda.launcher import kernel_names, read_source
from sgdlm.engines.first_day import FirstDay
from sgdlm.engines.plan import make_plan
from sgdlm.engines.samples.brackets import Brackets
from sgdlm.engines.samples.questions import (
    ClippedSums,
    Histogram,
    Members,
    OutcomeRanks,
    Products,
    RoughQuartiles,
    Runaways,
    WindowSums,
)
from sgdlm.engines.samples.request import RUN, Books, Request, View
from sgdlm.engines.streams import Stream
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation
from sgdlm.model.graph import Graph
from sgdlm.model.importance import Reference
from sgdlm.model.levels.paths import LevelPaths
from tests.engines.cuda.emulator import install


def ask_everything(sample):
    series, ones = sample.series, np.ones((sample.horizon, sample.series + 1), np.float32)
    for view in (View.DAYS_AND_SUMS, View.RETURNS):
        low, high = sample.ask(RoughQuartiles(view))
        brackets = Brackets(np.arange(len(low)), low, high)
        sample.ask(Histogram(view, len(low), brackets, 3))
        sample.ask(Members(view, len(low), brackets))
    sample.ask(ClippedSums(View.DAYS, -ones[:, :series].ravel(), ones[:, :series].ravel()))
    sample.ask(OutcomeRanks(ones[0], np.ones(series, bool)))
    sample.ask(Runaways(ones, ones))
    sample.ask(WindowSums(np.tile([-1.0, 1], (2, 2, 1)), np.tile([-1.0, 1, 0], (2, 2, 2, 1))))
    sample.ask(Products(-ones[0, :series], ones[0, :series]))


def main(sanitizer, source):
    cupy = install(sanitizer=sanitizer)
    engine.SOURCE = Path(source)
    # A triangle near which pivots vanish, so that some draws are done again; a chain; and an aggregate.
    parents = np.array([[1, 2], [0, 2], [0, 1], [0, 7], [3, 1], [4, -1], [5, 3]])
    plan, series, states = make_plan(Graph(parents, np.full((1, 7), 0.1))), 7, 4
    mean, ones = np.full((series, states), 0.1), np.ones(series)
    mean[:3, 2:] = 1
    identity = np.tile(np.eye(states), (series, 1, 1))
    prior, stream = NormalGamma(mean, 0.02**2 * identity, 9 * ones, ones), Stream(1, 2, 0)
    weighing = ImportanceTask(prior, Observation(ones, mean, ones), Reference(1.0, -1.0), stream)
    dynamics = Dynamics(2, 0.9 * ones, 0.9 * ones, 0.9 * ones, identity)
    cuda = engine.CudaEngine()
    cuda.importance_sums(plan, weighing, range(130))
    task = ForecastTask(prior, dynamics, np.ones((series, 2)), 1, 2, stream)
    assert np.isfinite(cuda.forecast(plan, task, range(130))).all()
    # Levels with a sum, on a first day that a scenario gives.
    levels = LevelPaths(
        np.ones((2, series)), 0.1 * np.tri(2)[..., None] * ones, np.resize([0, 0.5, 1], series), ones[None]
    )

    def first_day(draws):
        shocks, normals, along = (
            np.zeros((rows, len(draws)), np.float32) for rows in (series + 2, series, series)
        )
        return FirstDay(np.array(draws), np.eye(series, states, dtype=np.float32), shocks, normals, along)

    scenario = replace(task, prior=prior._replace(mean=mean / 4), levels=levels, given=first_day)
    assert np.isfinite(cuda.forecast(plan, scenario, range(130))).all()
    # Few doubtful draws, which are slow; and so little memory that the paths are filled in parts.
    task, cupy.memory = replace(task, prior=prior._replace(mean=mean / 4)), 800_000
    ask_everything(cuda.sample(Request(plan, task, range(RUN + 2), Books(np.tri(2, series), (1, 2)))))
    assert {name for name, _ in cupy.launches} == set(kernel_names(read_source(engine.SOURCE)))


if __name__ == "__main__":
    main(*sys.argv[1:])
