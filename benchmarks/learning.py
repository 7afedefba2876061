"""Particle learning from 2^10 to 2^23 particles, beside the same cycle with sorted uniforms."""

from functools import partial

import numba
import numpy as np

from benchmarks.common import Options, print_header, print_row, seconds
from sgdlm.cores import usable_cores
from sgdlm.smc.cuda.selection import checked_gpu
from sgdlm.smc.learning.cycle import Cycle
from sgdlm.smc.learning.local_level import Problem
from sgdlm.smc.learning.threads import learn_on_cpu
from sgdlm.smc.resampling.threads import CpuResampler

OBSERVATIONS = 10
POWERS = range(10, 24)  # of two, for the number of particles


@numba.njit
def merge(cumulative: np.ndarray, uniforms: np.ndarray, ancestors: np.ndarray) -> None:
    i, last = 0, len(cumulative) - 1
    for j, uniform in enumerate(uniforms):
        while i < last and cumulative[i] <= uniform * cumulative[last]:
            i += 1
        ancestors[j] = i


class SortedUniforms(CpuResampler):
    """The sequential baseline: sort the uniforms, then walk once along them and the prefix sums."""

    def draw(self, method: int, weights: np.ndarray, scale: float, site: tuple) -> None:
        self._accumulate(weights, scale)
        uniforms = np.random.default_rng(site).random(len(self.ancestors))
        uniforms.sort()
        merge(self.cumulative, uniforms, self.ancestors)


def on_cpu(kind: type[CpuResampler], threads: int, cycle: Cycle) -> None:
    learn_on_cpu(cycle, kind(cycle.particles, cycle.particles, threads), threads)


def main(options: Options) -> None:
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.1**0.5, OBSERVATIONS).cumsum() + rng.normal(size=OBSERVATIONS)
    problem = Problem(y, (0, 10), (5, 4), (5, 0.4))
    ways = {
        "Sorted uniforms, 1 thread": partial(on_cpu, SortedUniforms, 1),
        "Cut-point, 1 thread": partial(on_cpu, CpuResampler, 1),
        f"Cut-point, {usable_cores()} threads": partial(on_cpu, CpuResampler, usable_cores()),
    }
    if gpu := checked_gpu(options.device):
        ways["Cut-point, CUDA"] = gpu.learn
    for way in ways.values():
        way(problem.cycle(64, 0))
    print("\nMilliseconds an observation, and in brackets nanoseconds a particle.")
    print_header("Particles", *ways)
    rows = []
    for power in POWERS:
        cycle, repeats = problem.cycle(2**power, 0), 5 if power < 18 else 1
        row = [
            min(seconds(partial(way, cycle)) for _ in range(repeats)) / OBSERVATIONS for way in ways.values()
        ]
        print_row(f"2^{power}", *(f"{1e3 * each:.2f} ({1e9 * each / 2**power:.0f})" for each in row))
        rows.append(row)
    slopes = np.polyfit(POWERS, np.log2(rows), 1)[0]
    print_row("Exponent; 1 is linear", *(f"{slope:.2f}" for slope in slopes))
