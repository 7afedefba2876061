"""Sharing a worker's cores between the update, which the next day waits for, and the forecasts."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from sgdlm.engines.abandoning import stop_if_abandoned

_LONG_WAVE = 100
_held = threading.local()


class Turns:
    """One thread works at a time: the urgent first, then in order of arrival."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._tickets = count()
        self._waiting: list[tuple[bool, int]] = []
        self._busy = False

    @contextmanager
    def take(self, urgent: bool) -> Iterator[None]:
        """Wait for a turn. Work that is not urgent should call `give_way` every few milliseconds."""
        place = not urgent, next(self._tickets)
        self._enter(place)
        _held.turn = None if urgent else (self, place)
        try:
            yield
        finally:
            _held.turn = None
            self._leave()

    def _enter(self, place: tuple[bool, int]) -> None:
        with self._changed:
            self._waiting.append(place)
            self._changed.wait_for(lambda: not self._busy and min(self._waiting) == place)
            self._waiting.remove(place)
            self._busy = True

    def _leave(self) -> None:
        with self._changed:
            self._busy = False
            self._changed.notify_all()

    def _offer(self, place: tuple[bool, int]) -> None:
        with self._changed:
            if self._waiting and min(self._waiting) < place:
                self._leave()
                self._enter(place)


def give_way() -> None:
    """Let urgent work go first, if this thread has a turn that is not."""
    stop_if_abandoned()
    if turn := getattr(_held, "turn", None):
        turn[0]._offer(turn[1])


def waves(draws: range, size: int) -> Iterator[range]:
    """Yield `size` draws at a time, giving way between; or far more, if this thread need not give way."""
    size *= 1 if getattr(_held, "turn", None) else _LONG_WAVE
    for start in range(0, len(draws), size):
        give_way()
        yield draws[start : start + size]
