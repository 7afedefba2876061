"""Turn weighted particles into equally weighted ones."""

import numpy as np
from numpy.typing import ArrayLike

from sgdlm.arguments import Seed, checked
from sgdlm.config import Device
from sgdlm.cores import usable_cores
from sgdlm.errors import InputError
from sgdlm.limits import MAX_PARTICLES
from sgdlm.model.arrays import Floats, Integers
from sgdlm.smc.cuda.engine import CudaParticles
from sgdlm.smc.cuda.selection import checked_gpu
from sgdlm.smc.inputs import Numbers, Particles, Resampling, Threads, as_floats
from sgdlm.smc.resampling.kernels import CUTPOINT, GRACE, METHOD_CODES, RESIDUAL, TICKS
from sgdlm.smc.resampling.threads import CpuResampler
from sgdlm.smc.streams import ANCESTORS


@checked
def resample(
    weights: Numbers,
    n: Particles,
    method: Resampling = "cutpoint",
    seed: Seed = 0,
    *,
    threads: Threads | None = None,
    device: Device = "cpu",
) -> Integers:
    """Choose particles in proportion to their weights.

    Parameters
    ----------
    weights : array_like (particles,)
        Finite weights that are not negative. They need not sum to one.
    n : int
        How many to choose.
    method : {"cutpoint", "multinomial", "systematic", "stratified", "residual"}, default "cutpoint"
        The first two name the same independent draws. The others add less noise, but not in random order.
    seed : int, default 0
    threads, device : optional
        The threads, by default one a core, and "cpu" (default), "cuda" or "auto". They change no index.

    Returns
    -------
    numpy.ndarray (n,)
        The chosen indices.

    Examples
    --------
    >>> from sgdlm import smc
    >>> smc.resample([1, 0, 3], 4, "systematic")
    array([0, 2, 2, 2])
    """
    return choose(weights, n, method, seed, threads, checked_gpu(device))


def choose(
    weights: ArrayLike,
    n: int,
    method: str,
    seed: int,
    threads: int | None = None,
    gpu: CudaParticles | None = None,
) -> Integers:
    """Do the work of `resample`, for callers whose arguments need no check."""
    shares, code, site = _shares(weights), METHOD_CODES[method], (seed, 0, 0, 0, ANCESTORS)
    sure = np.zeros(0, np.int64)
    if code == RESIDUAL:
        copies = (shares * (n * GRACE)).astype(np.int64)
        sure = np.repeat(np.arange(len(shares)), copies)
        shares, code, n = np.maximum(shares * n - copies, 0) / n, CUTPOINT, n - len(sure)
        if n == 0:
            return sure
    if gpu:
        return np.concatenate([sure, gpu.resample(code, shares, n, site)])
    resampler = CpuResampler(len(shares), n, threads or usable_cores())
    resampler.draw(code, shares, TICKS, site)
    return np.concatenate([sure, resampler.ancestors])


def _shares(weights: ArrayLike) -> Floats:
    values = as_floats("weights", weights)
    if values.ndim != 1 or not 0 < len(values) <= MAX_PARTICLES:
        raise InputError(
            f"weights: their shape is {values.shape}. Give a vector of 1 to {MAX_PARTICLES:,} numbers."
        )
    usable = np.isfinite(values) & (values >= 0)
    if not usable.all():
        first = usable.argmin()
        raise InputError(f"weights[{first}] is {values[first]}. Give finite weights that are not negative.")
    if not values.any():
        raise InputError("weights: all are zero. Subtract the largest log-weight before exponentiating.")
    values = values / values.max()  # The sum itself could overflow.
    return np.divide(values, values.sum(), out=values)
