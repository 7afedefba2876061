"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from sgdlm.compiling import compiled

# Kernels get their scratch space from the caller, so they need no reference counts on arrays.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[2]


@cache
def _source_digest(folder: Path) -> str:
    # The particle kernels inline routines from their sibling folders.
    subpackage = folder.parent if folder.parent == _PACKAGE / "smc" else folder
    shared = [_PACKAGE / f"engines/{name}.py" for name in ("paths", "plan", "quoting", "streams")]
    shared += [_PACKAGE / f"model/{name}.py" for name in ("followers", "importance", "return_map", "skew")]
    files = sorted({*subpackage.rglob("*.py"), *Path(__file__).parent.glob("*.py"), *shared})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point from Python. It releases the GIL, and is cached on disk."""
    # Numba notices changes only to a kernel's own file, so name its cache after all that it may inline.
    function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename).parent)
    return compiled(function, **_OPTIONS)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that kernels inline, so that its vectors stay in registers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
