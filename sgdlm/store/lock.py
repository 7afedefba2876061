"""The writer's lock: an flock, which the kernel frees when its holder dies.

It is held through the open file, not the name, so it follows a new store from its staging directory
to its final place.
"""

import fcntl
import os
import socket
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from sgdlm.errors import SgdlmError

LOCK_FILE = "writer.lock"


def acquire(directory: Path, store: Path) -> BaseFileLock | None:
    """Lock `directory` until the result is released. None means try again: no writer holds it."""
    lock = FileLock(directory / LOCK_FILE, thread_local=False, fallback_to_soft=False, on_acquired=_sign)
    try:
        lock.acquire(timeout=0.05)
    except Timeout:
        if who := holder(directory):
            raise SgdlmError(f"{store} is being written by {who}. Wait for it to end, or stop it.") from None
        return None  # Someone was only asking who holds it.
    return lock


def holder(store: Path) -> str | None:
    """Say who is writing the store now, if anyone."""
    with suppress(FileNotFoundError), (store / LOCK_FILE).open("rb") as file:
        try:
            # Unlike filelock's, a shared lock needs no right to write, and is never taken for a writer's.
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return file.read().decode(errors="replace") or "a process that has just started"
    return None


def _sign(descriptor: int) -> None:
    os.ftruncate(descriptor, 0)
    started = f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"
    # On a full disk the lock holds unsigned, and the commit reports the cause.
    with suppress(OSError):
        os.write(descriptor, f"pid {os.getpid()} on host {socket.gethostname()}, started {started}".encode())
