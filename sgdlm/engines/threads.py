"""Threads for work that releases the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from sgdlm.errors import InputError

try:
    from dask.system import cpu_count
except ValueError as error:  # Dask reads its settings as it is imported.
    raise InputError(f"cannot read Dask's settings: {error}") from error

Item = TypeVar("Item")
Result = TypeVar("Result")


def usable_cores() -> int:
    """Count the cores that this process may run on, or its container's CPU quota if that is less."""
    return cpu_count()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return a pool for each process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="sgdlm")


def map_threads(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))
