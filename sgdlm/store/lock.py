"""The writer's lock: an flock, which the kernel frees when its holder dies.

It is held through the open file, not the name, so it follows a new store from its staging directory
to its final place.
"""

import fcntl
import os
import socket
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from sgdlm.errors import SgdlmError

LOCK_FILE = "writer.lock"
_SECONDS_BETWEEN_TRIES = 0.005


def acquire(directory: Path, store: Path) -> BinaryIO | None:
    """Lock `directory` until the returned file is closed. None means try again: no writer holds it."""
    path = directory / LOCK_FILE
    try:
        file = path.open("a+b", buffering=0)
    except FileNotFoundError:
        return None
    try:
        # A holder removes the file as it leaves, and a lock on a removed file keeps nobody out.
        if _lock(file, store) and _is_at(file, path):
            _sign(file)
            return file
    except BaseException:
        file.close()
        raise
    file.close()
    return None


def holder(store: Path) -> str | None:
    """Who is writing the store now, if anyone."""
    try:
        with (store / LOCK_FILE).open("rb", buffering=0) as file:
            return _holder_of(file)
    except FileNotFoundError:
        return None


def _holder_of(file: BinaryIO) -> str | None:
    """Only a writer's lock is exclusive, so only a writer's keeps out a shared one."""
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        file.seek(0)
        return file.read().decode(errors="replace") or "a process that has just started"
    fcntl.flock(file, fcntl.LOCK_UN)
    return None


def _lock(file: BinaryIO, store: Path) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        if who := _holder_of(file):
            raise SgdlmError(f"{store} is being written by {who}. Wait for it to end, or stop it.") from None
        # Someone was only asking who holds it.
        time.sleep(_SECONDS_BETWEEN_TRIES)
        return False
    return True


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _sign(file: BinaryIO) -> None:
    file.truncate(0)
    started = f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"
    # On a full disk the lock holds unsigned, and the commit reports the cause.
    with suppress(OSError):
        file.write(f"pid {os.getpid()} on host {socket.gethostname()}, started {started}".encode())
