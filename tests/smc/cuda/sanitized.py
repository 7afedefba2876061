"""Run every kernel under a sanitizer, with its runtime preloaded. Arguments: its name, a .cu file."""

import sys
from pathlib import Path

import numpy as np

from sgdlm.engines.cuda.launcher import kernel_names, read_source
from sgdlm.smc.cuda import engine
from sgdlm.smc.learning.local_level import Problem
from sgdlm.smc.resampling.kernels import STRATIFIED
from tests.engines.cuda.emulator import install


def main(sanitizer, source):
    cupy = install(sanitizer=sanitizer)
    engine.SOURCE = Path(source)
    gpu = engine.CudaParticles()
    gpu.resample(STRATIFIED, np.array([0, 0.3, 0.7, 0]), 130, (1, 0, 0, 0, 0))
    learnt = gpu.learn(Problem(np.array([0.5, np.nan]), (0, 10), (5, 4), (5, 0.4)).cycle(130, 1))
    assert np.isfinite(learnt.tallies).all()
    assert {name for name, _ in cupy.launches} == set(kernel_names(read_source(engine.SOURCE)))


if __name__ == "__main__":
    main(*sys.argv[1:])
