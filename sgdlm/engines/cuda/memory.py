"""Share a device's memory among concurrent callers.

`Memory` only sizes their work. An allocation may still fail, and `Device.run` then retries it alone.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol
from weakref import WeakKeyDictionary

_USABLE = 0.8  # The rest is for plans, beliefs, answers and the pivoting space.
_KEPT, _NOT_URGENT = 0.5, 0.75  # of the usable: for draws between questions; for all but the update
_FRESH_SECONDS = 1.0  # Asking the driver what is free is too slow to do for every batch.


class Holder(Protocol):
    def release(self) -> None:
        """Give up all that lies on the device."""


class Memory:
    """An account of the device's memory. Call its methods within `Device.use`."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._changed = threading.Condition()
        self._held: WeakKeyDictionary[Holder, int] = WeakKeyDictionary()
        self._claimed = 0
        self._usable, self._usable_until = 0, 0.0

    def usable_bytes(self) -> int:
        """Return the bytes that this process may use, including those that it is using now."""
        if (now := time.monotonic()) >= self._usable_until:
            pooled = self._cupy.get_default_memory_pool().total_bytes()
            self._usable = int(_USABLE * (self._cupy.cuda.runtime.memGetInfo()[0] + pooled))
            self._usable_until = now + _FRESH_SECONDS
        return self._usable

    def hold(self, holder: Holder, size: int) -> None:
        """Count `size` bytes as the holder's for as long as it lives, in place of what it had."""
        with self._changed:
            self._held[holder] = size

    def hold_if_room(self, holder: Holder, size: int) -> bool:
        with self._changed:
            others = sum(self._held.values()) - self._held.get(holder, 0)
            fits = others + size <= _KEPT * self.usable_bytes()
            if fits:
                self._held[holder] = size
            return fits

    @contextmanager
    def claim(self, block_bytes: int, most: int, urgent: bool) -> Iterator[int]:
        """Claim working space for 1 to `most` blocks. Unless urgent, wait for others to leave room."""
        limit = int(self.usable_bytes() * (1 if urgent else _NOT_URGENT))

        def room() -> int:
            return (limit - sum(self._held.values()) - self._claimed) // block_bytes

        with self._changed:
            self._changed.wait_for(lambda: urgent or not self._claimed or room() > 0)
            blocks = max(1, min(most, room()))
            self._claimed += blocks * block_bytes
        try:
            yield blocks
        finally:
            with self._changed:
                self._claimed -= blocks * block_bytes
                self._changed.notify_all()

    def clear(self) -> None:
        """Free all kept draws. The caller must be alone on the device."""
        with self._changed:
            holders = list(self._held)
        for holder in holders:
            holder.release()
        self._cupy.get_default_memory_pool().free_all_blocks()
        self._usable_until = 0.0


class Gate:
    """Admit callers together, or one alone. Not re-entrant; one who waits keeps newcomers out."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside = 0
        self._closed = False

    @contextmanager
    def together(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._closed)
            self._inside += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify_all()

    @contextmanager
    def alone(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._closed)
            self._closed = True
        try:
            with self._changed:
                self._changed.wait_for(lambda: not self._inside)
            yield
        finally:
            with self._changed:
                self._closed = False
                self._changed.notify_all()
