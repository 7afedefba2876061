"""File operations that a crash or a power cut leaves either done or not done.

They use bare descriptors, which need half the system calls of Python's files. After each call a commit in the
background must wait for the GIL.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial"
_READ_BYTES = 2**22


def replace_file(path: Path, content: bytes) -> None:
    """Swap in the whole content at once. The swap itself is on disk only after `sync_to_disk`."""
    partial = path.with_name(path.name + PARTIAL)
    with _opened(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as descriptor:
        rest = memoryview(content)
        while rest:
            rest = rest[os.write(descriptor, rest) :]
        os.fsync(descriptor)
    partial.replace(path)


def read_file(path: Path) -> bytes:
    parts = []
    with _opened(path, os.O_RDONLY) as descriptor:
        while part := os.read(descriptor, _READ_BYTES):
            parts.append(part)
    return b"".join(parts)


def sync_to_disk(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on disk."""
    with _opened(path, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


def sync_tree(directory: Path) -> None:
    for path in (*directory.rglob("*"), directory):
        sync_to_disk(path)


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
