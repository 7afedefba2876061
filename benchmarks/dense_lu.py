"""The rivals on a card: dense batched LU in float32, by CuPy and, if it is installed, by PyTorch."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import product

import numpy as np

from benchmarks.common import median_seconds
from sgdlm.model.arrays import Floats, Singles

# At 400 series a batch and its copy take 3.2 GB, and it has many matrices for each multiprocessor.
_BATCH = 2_500

# From a matrix and a count, to a function that factors so many copies and fetches the last log determinant.
Rival = Callable[[Singles, int], Callable[[], float]]


def _cupy(matrix: Singles, count: int) -> Callable[[], float]:
    cupy = import_module("cupy")
    batch = cupy.tile(cupy.asarray(matrix), (count, 1, 1))
    return lambda: float(cupy.linalg.slogdet(batch)[1].get()[-1])


def _torch(library: str, pivot: bool, matrix: Singles, count: int) -> Callable[[], float]:
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # Its warnings would break up the table.
    torch = import_module("torch")
    torch.backends.cuda.preferred_linalg_library(library)
    batch = torch.from_numpy(matrix).cuda().repeat(count, 1, 1).mT  # in LAPACK's order
    return lambda: torch.linalg.lu_factor_ex(batch, pivot=pivot).LU[-1].diagonal().abs().log().sum().item()


def rivals() -> Iterator[tuple[str, Rival]]:
    yield "CuPy", _cupy
    if find_spec("torch"):
        for library, pivot in product(("default", "cusolver", "magma"), (True, False)):
            yield f"PyTorch, {library}{', no pivoting' * (not pivot)}", partial(_torch, library, pivot)


def lu_seconds(rival: Rival, matrix: Floats, count: int) -> float:
    """To factor `count` copies that already lie on the card, scaled from one batch of them."""
    batch = min(count, _BATCH)
    factor = rival(np.ascontiguousarray(matrix, np.float32), batch)
    if not abs((found := factor()) - (expected := np.linalg.slogdet(matrix).logabsdet)) < 0.01:
        raise ArithmeticError(f"its log determinant is {found:.4f}, not {expected:.4f}")
    return median_seconds(factor, 3) * count / batch
