"""Ending a thread's work early, when a run has failed or been stopped and nobody waits for it."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")

_current = threading.local()


class Abandoned(Exception):
    pass


def unless_abandoned(abandoned: threading.Event, work: Callable[..., Result], *args: Any) -> Result:
    _current.abandoned = abandoned
    try:
        return work(*args)
    finally:
        del _current.abandoned


def abandonment() -> threading.Event:
    """Return the event that ends this thread's work, for a coroutine that works on its behalf."""
    return getattr(_current, "abandoned", None) or threading.Event()


def stop_if_abandoned() -> None:
    """Raise `Abandoned` if nobody waits for this thread. Long work calls this every second or so."""
    if (abandoned := getattr(_current, "abandoned", None)) and abandoned.is_set():
        raise Abandoned
