"""The steps of resampling, each spread over threads."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sgdlm.engines.cpu.philox import Site
from sgdlm.engines.threads import map_threads
from sgdlm.smc.resampling import kernels

_GRAIN = 2**14  # Less is not worth waking a thread for.


def split(size: int, threads: int) -> list[tuple[int, int]]:
    share = -(-size // (threads * _GRAIN)) * _GRAIN
    return [(start, min(start + share, size)) for start in range(0, size, share)]


def spread(kernel: Callable[..., Any], size: int, threads: int, *arguments: Any) -> list[Any]:
    """Call a kernel whose last arguments are the start and stop of its share."""
    return map_threads(lambda share: kernel(*arguments, *share), split(size, threads), threads)


class CpuResampler:
    """Draws `n` offspring of `size` particles into `ancestors`, by any method but the residual."""

    def __init__(self, size: int, n: int, threads: int) -> None:
        self._threads = threads
        self._scratch = kernels.make_scratch(size, n)
        self.cumulative, self._ends, self._cuts, self._words = self._scratch
        self.ancestors = np.zeros(n, np.int32)

    def draw(self, method: int, weights: NDArray[Any], scale: float, site: Site) -> None:
        """Fill `ancestors`. `scale` is the number of ticks per unit of weight."""
        size, n, threads = len(self.cumulative), len(self.ancestors), self._threads
        self._accumulate(weights, scale)
        spread(kernels.fill_words, 1 if method == kernels.SYSTEMATIC else n, threads, site, self._words)
        cuts = self._cuts if method == kernels.CUTPOINT else self.ancestors
        spread(kernels.count_points, size, threads, method, self._scratch)
        spread(kernels.find_cuts, size, threads, self._ends, cuts)
        if method == kernels.CUTPOINT:
            spread(kernels.look_up, n, threads, self.cumulative, self._words, cuts, self.ancestors)

    def _accumulate(self, weights: NDArray[Any], scale: float) -> None:
        threads = self._threads
        shares = split(len(self.cumulative), threads)
        counts = map_threads(lambda share: kernels.count_ticks(weights, scale, *share), shares[:-1], threads)
        map_threads(
            lambda job: kernels.accumulate(weights, scale, job[0], self.cumulative, *job[1]),
            list(zip(accumulate(counts, initial=0), shares, strict=True)),
            threads,
        )
