"""Looking for damage ahead of any read, for `status` and for Datasets that xarray opened unchecked."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sgdlm.store import checksums, chunks, integrity
from sgdlm.store.chunk_files import file_name, indices, region_of
from sgdlm.store.damage import DamageError, Fault, damaged
from sgdlm.store.metadata import Metadata
from sgdlm.store.root import STATE_GROUP, Root, read_any_root
from sgdlm.store.states import read_state

# Of the newest files, which takes a second or two. Older ones need only be there, and not be empty.
MOST_BYTES_READ = 256 * 2**20


class _File(NamedTuple):
    path: Path
    rows: int  # of the store, up to the file's last
    read: Callable[[], object]  # returns a `Fault` if it is damaged


def check_files(store: Path, root: Root, names: Collection[str], rows: range) -> None:
    """Refuse unless these `rows` of the arrays `names` are whole, and the states if their group is named."""
    while found := _faults(store, root, names, rows):
        # A run may have committed, and deleted files, since the root was read.
        seen, root = root, read_any_root(store)
        if not root.current or (root.state, root.checkpoints) == (seen.state, seen.checkpoints):
            raise damaged(store, found)


def _faults(store: Path, root: Root, names: Collection[str], rows: range) -> list[Fault]:
    # One that another program wrote in its own encoding was compared when the store was opened.
    names = set(names) - integrity.replaced_arrays(store, root).keys()
    files = [
        file
        for name, array in root.arrays.items()
        if name in names and "time" in array["dimension_names"]
        for file in _chunk_files(store / name, array, rows)
    ]
    if STATE_GROUP in names:
        saved = root.checkpoints | {root.rows: root.state}
        for_revisions = root.digests - {*saved.values(), *root.recent.values()}
        files += [
            _File(store / STATE_GROUP / f"{digest}.npz", count, partial(_state_fault, store, digest))
            for count, digest in [*saved.items(), *((0, each) for each in sorted(for_revisions))]
        ]
    found, spent = [], 0
    for file in sorted(files, key=lambda file: -file.rows):
        size = _size(file.path)
        spent += size
        if (not size or spent <= MOST_BYTES_READ) and isinstance(result := file.read(), Fault):
            found.append(result)
    return found


def _chunk_files(directory: Path, array: Metadata, rows: range) -> Iterator[_File]:
    table = checksums.recorded(directory, array)
    for index in indices(array, rows.start, rows.stop):
        read = partial(chunks.chunk_or_fault, directory, array, index, table[index])
        yield _File(directory / file_name(array, index), region_of(array, index)[0].stop, read)


def _state_fault(store: Path, digest: str) -> Fault | None:
    try:
        read_state(store, digest)
    except DamageError as error:
        return error.faults[0]
    return None


def _size(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError:
        return 0
