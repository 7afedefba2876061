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
from typing import BinaryIO

from sgdlm.errors import SgdlmError

LOCK_FILE = "writer.lock"


def acquire(directory: Path, store: Path) -> BinaryIO | None:
    """Lock `directory` until the returned file is closed. None means try again: a holder just left."""
    path = directory / LOCK_FILE
    try:
        file = path.open("a+b", buffering=0)
    except FileNotFoundError:
        return None
    try:
        _lock(file, store)
        # A holder removes the file as it leaves, and a lock on a removed file keeps nobody out.
        if _is_at(file, path):
            _sign(file)
            return file
    except BaseException:
        file.close()
        raise
    file.close()
    return None


def _lock(file: BinaryIO, store: Path) -> None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.seek(0)
        holder = file.read().decode(errors="replace") or "a process that has just started"
        raise SgdlmError(f"{store} is being written by {holder}. Wait for it to end, or stop it.") from None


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
