"""Turn weighted particles into equally weighted ones."""

import numpy as np
from numpy.typing import ArrayLike

from sgdlm.arguments import checked
from sgdlm.config import Device
from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats, Integers
from sgdlm.smc.cuda.selection import checked_gpu
from sgdlm.smc.inputs import as_floats, checked_seed, thread_count, whole_number
from sgdlm.smc.resampling.kernels import CUTPOINT, GRACE, MAX_PARTICLES, METHODS, RESIDUAL, TICKS
from sgdlm.smc.resampling.threads import CpuResampler
from sgdlm.smc.streams import ANCESTORS


@checked
def resample(
    weights: ArrayLike,
    n: int,
    method: str = "cutpoint",
    seed: int = 0,
    *,
    threads: int | None = None,
    device: Device = "cpu",
) -> Integers:
    """Indices of `n` particles, each chosen in proportion to its weight. Weights need not sum to one.

    `cutpoint`, or `multinomial`, makes independent draws. `systematic`, `stratified` and `residual` add less
    noise, and their indices are not in random order. Neither `threads` nor `device` changes the result.
    """
    method = known_method("method", method)
    n, threads = whole_number("n", n, 1, MAX_PARTICLES), thread_count(threads)
    site = (checked_seed(seed), 0, 0, 0, ANCESTORS)
    shares, code, gpu = _shares(weights), METHODS.index(method), checked_gpu(device)
    sure = np.zeros(0, np.int64)
    if code == RESIDUAL:
        copies = (shares * (n * GRACE)).astype(np.int64)
        sure = np.repeat(np.arange(len(shares)), copies)
        shares, code, n = np.maximum(shares * n - copies, 0) / n, CUTPOINT, n - len(sure)
        if n == 0:
            return sure
    if gpu:
        return np.concatenate([sure, gpu.resample(code, shares, n, site)])
    resampler = CpuResampler(len(shares), n, threads)
    resampler.draw(code, shares, TICKS, site)
    return np.concatenate([sure, resampler.ancestors])


def known_method(name: str, method: str) -> str:
    """As `METHODS` spells it."""
    if method not in (known := (*METHODS, "multinomial")):
        raise InputError(f"{name}: {method!r} is unknown. Use one of {', '.join(known)}.")
    return "cutpoint" if method == "multinomial" else method


def _shares(weights: ArrayLike) -> Floats:
    try:
        values = as_floats(weights)
    except (TypeError, ValueError) as error:
        raise InputError("weights: these are not numbers. Give one number for each particle.") from error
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
