"""Work on several of a store's files at once.

A commit mostly waits: for the disk, and after each system call for the GIL, which the day loop holds. One
file after another, it would take longer than the days that it stores.
"""

from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def for_each(names: Collection[str], work: Callable[[str], Result]) -> dict[str, Result]:
    """Do the work for all names side by side. Even if it fails for one, all has ended when this returns."""
    with ThreadPoolExecutor(8, thread_name_prefix="sgdlm-files") as pool:
        return dict(zip(names, pool.map(work, names), strict=True))
