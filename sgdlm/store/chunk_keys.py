"""Give an array's chunks their other names, without touching those that readers use."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from sgdlm.store.chunk_files import file_name, indices
from sgdlm.store.durable import PARTIAL, sync_to_disk
from sgdlm.store.metadata import Metadata, other_keys

_SPARE_NAME = re.compile(r"\d+(\.\d+)*")


def under_other_keys(directory: Path, array: Metadata) -> Metadata:
    """Link each chunk to its other name, and return the metadata that uses those."""
    other = array | {"chunk_key_encoding": other_keys(array)}
    for index in indices(array):
        source, target = (directory / file_name(each, index) for each in (array, other))
        if not source.exists():
            target.unlink(missing_ok=True)
        elif not (target.exists() and target.samefile(source)):
            _link(source, target)
    sync_to_disk(directory)
    return other


def remove_spare_chunks(directory: Path) -> None:
    for file in list(directory.iterdir()):
        if _SPARE_NAME.fullmatch(file.name):
            file.unlink()


def _link(source: Path, target: Path) -> None:
    partial = target.with_name(target.name + PARTIAL)
    partial.unlink(missing_ok=True)
    with suppress(OSError):  # Some file systems have no links.
        os.link(source, partial)
    if not partial.exists():
        shutil.copyfile(source, partial)
        sync_to_disk(partial)
    partial.replace(target)
