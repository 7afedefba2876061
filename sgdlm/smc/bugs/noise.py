"""Standard normals from the engines' vectorised generator, several times faster than NumPy's."""

import numpy as np
from numpy.random import Generator

from sgdlm.engines.cpu.compiling import kernel
from sgdlm.engines.cpu.lanes import WIDTH, Array
from sgdlm.engines.cpu.variates import fill_normals
from sgdlm.smc.streams import NOISE

_FEWEST = 512  # Below this, the call costs more than it saves.


@kernel
def _fill(seed: int, moment: int, vectors: int, out: Array) -> None:
    fill_normals((seed, 0, 0, moment, NOISE << 24), vectors, out, 0)


def standard_normals(rng: Generator, count: int) -> np.ndarray:
    """As float32 if there are many."""
    if count < _FEWEST:
        return rng.standard_normal(count)
    vectors = -(-count // WIDTH)
    noise = np.empty((vectors + 3) * WIDTH, np.float32)
    _fill(*divmod(int(rng.bit_generator.random_raw()), 2**32), vectors, noise)
    return noise[:count]
