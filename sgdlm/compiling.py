"""Compile loops with Numba, and keep their machine code on disk."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` at its first call. Its arithmetic is NumPy's: in order, and without exceptions.

    Numba renews the code on disk only when the function's own file changes. So it must take whatever it needs
    from other files as arguments.
    """
    options = {"error_model": "numpy", "no_cfunc_wrapper": True} | options
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)


def compiled_without_gil(function: Callable[..., Any]) -> Callable[..., Any]:
    """For long work that other threads should run beside. Taking the GIL back can take milliseconds."""
    return compiled(function, nogil=True)
