"""Compile loops with Numba, and keep their machine code on disk."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.registry import cpu_target


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` at its first call. Its arithmetic is NumPy's: in order, and without exceptions.

    Numba renews the code on disk only when the function's own file changes. So it must take whatever it needs
    from other files as arguments.
    """
    function.__qualname__ += "_" + _build_digest(function.__code__.co_filename)
    options = {"error_model": "numpy", "no_cfunc_wrapper": True} | options
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)


def compiled_without_gil(function: Callable[..., Any]) -> Callable[..., Any]:
    """For long work that other threads should run beside. Taking the GIL back can take milliseconds."""
    return compiled(function, nogil=True)


@cache
def _build_digest(source: str) -> str:
    """Name the source, the compiler and the processor, so that each has files of its own in a shared cache.

    Numba would reuse one name for all, and writes its index before the code. A kill between the two, or two
    writers at once, would leave the index pointing at another release's code, or another processor's.
    """
    target = numba.__version__, cpu_target.target_context.codegen().magic_tuple()
    texts = Path(source).read_bytes() + Path(__file__).read_bytes()
    return hashlib.sha256(texts + repr(target).encode()).hexdigest()[:10]
