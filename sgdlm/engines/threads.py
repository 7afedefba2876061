"""Threads for work that releases the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return a pool for each process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="sgdlm")


def map_threads(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))
