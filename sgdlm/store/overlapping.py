"""Work on several of a store's files at once.

A commit mostly waits: for the disk, and after each system call for the GIL, which the day loop holds. One
file after another, it would take longer than the days that it stores.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

Key = TypeVar("Key")
Result = TypeVar("Result")

_THREADS = 8


def for_each(keys: Iterable[Key], work: Callable[[Key], Result]) -> dict[Key, Result]:
    """Do the work for all keys side by side. Even if it fails for one, all has ended when this returns."""
    begun: dict[Key, Future[Result]] = {}
    try:
        for key in keys:
            begun[key] = _pool(os.getpid()).submit(work, key)
        return {key: future.result() for key, future in begun.items()}
    finally:
        wait(begun.values())


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, because threads do not survive a fork."""
    return ThreadPoolExecutor(_THREADS, thread_name_prefix="sgdlm-files")
