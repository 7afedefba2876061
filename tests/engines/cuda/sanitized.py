"""Run every kernel under a sanitizer, with its runtime preloaded. Arguments: its name, a .cu file."""

import sys
from pathlib import Path

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask
from sgdlm.engines.cuda import engine
from sgdlm.engines.cuda.launcher import kernel_names, read_source
from sgdlm.engines.plan import make_plan
from sgdlm.engines.streams import Stream
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation
from sgdlm.model.graph import Graph
from sgdlm.model.importance import Reference
from tests.engines.cuda.emulator import install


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
    paths = cuda.forecast(plan, ForecastTask(prior, dynamics, np.ones((series, 2)), 1, 2, stream), range(130))
    assert np.isfinite(paths).all()
    assert {name for name, _ in cupy.launches} == set(kernel_names(read_source(engine.SOURCE)))


if __name__ == "__main__":
    main(*sys.argv[1:])
