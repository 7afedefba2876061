"""Run every kernel on small cases, against the CPU."""

from collections.abc import Iterator

import numpy as np

from sgdlm.engines.checks import tolerated
from sgdlm.model.importance import BLOCK
from sgdlm.smc.cuda.engine import CudaParticles
from sgdlm.smc.learning.cycle import Cycle, Move
from sgdlm.smc.learning.threads import learn_on_cpu
from sgdlm.smc.resampling.kernels import CUTPOINT, METHODS, STRATIFIED, SYSTEMATIC, TICKS
from sgdlm.smc.resampling.threads import CpuResampler

_TOLERANCE = 1e-3  # relative; float32 gives about 1e-6


def check_particles(gpu: CudaParticles) -> float:
    """Return the largest relative disagreement, and raise `DeviceError` if it exceeds float32 rounding."""
    return max(tolerated(gpu.description, "the CPU", _TOLERANCE, *each) for each in _errors(gpu))


def _errors(gpu: CudaParticles) -> Iterator[tuple[str, float]]:
    weights = np.maximum(np.cos(np.arange(2 * BLOCK + 21)), 0)
    shares, n, site = weights / weights.sum(), 3 * BLOCK + 5, (1, 0, 0, 2, 3)
    for method in (CUTPOINT, SYSTEMATIC, STRATIFIED):
        cpu = CpuResampler(len(shares), n, 1)
        cpu.draw(method, shares, TICKS, site)
        yield f"{METHODS[method]} indices", np.mean(gpu.resample(method, shares, n, site) != cpu.ancestors)

    # Short and small, because rounding that changed one ancestor would change all that follows.
    moves = [
        Move(0, False, 0.0, 0.0, 5.0, 4.0, True, 1.5, 2.0),
        Move(1, True, 1.5, 2.0, 5.5, 4.5, False, 0.0, 0.0),
        Move(2, False, 0.0, 0.0, 5.5, 5.0, True, -1.0, 0.0),
        Move(3, True, -1.0, 0.0, 6.0, 5.5, False, 0.0, 0.0),
    ]
    size = BLOCK + 21
    cycle = Cycle(np.array([[0, 0, 0, 5, 1]], np.float32), moves, size, 1)
    found, expected = gpu.learn(cycle), learn_on_cpu(cycle, CpuResampler(size, size, 1), 1)
    for part, ours in found._asdict().items():
        theirs = getattr(expected, part)
        yield f"learnt {part}", np.max(np.abs(ours - theirs).max(axis=0) / np.abs(theirs).max(axis=0))
