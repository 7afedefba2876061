"""File operations that a crash or a power cut leaves either done or not done."""

import errno
import fcntl
import os
from collections.abc import Callable
from pathlib import Path

PARTIAL = ".partial"
# What a file system answers if it lacks an operation, as network shares lack F_FULLFSYNC.
_UNSUPPORTED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL}


def replace_file(path: Path, content: bytes) -> None:
    """Swap in the whole content at once. The swap itself is on disk only after `sync_to_disk`."""
    partial = path.with_name(path.name + PARTIAL)
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        _flush_drive(file.fileno())
    partial.replace(path)


def sync_to_disk(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on disk."""
    _sync(path, _flush_drive)


def sync_tree(directory: Path) -> None:
    for path in directory.rglob("*"):
        _sync(path, os.fsync)
    sync_to_disk(directory)  # A flush of the drive is slow, and one covers all that was synced before it.


def _sync(path: Path, sync: Callable[[int], None]) -> None:
    descriptor = os.open(path, os.O_RDONLY)  # Python's files cannot open a folder.
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def _flush_drive(descriptor: int) -> None:
    """Sync through the drive's cache. On macOS `fsync` stops there, where writes are lost or reordered."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(descriptor)
