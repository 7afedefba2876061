"""Reading a store. Readers take no lock, and see one whole commit even while a writer appends."""

import asyncio
import json
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore

from sgdlm.errors import InputError, SgdlmError, SgdlmWarning
from sgdlm.store import additions, checksums, chunks, integrity, survey
from sgdlm.store.chunk_files import index_of, indices
from sgdlm.store.damage import DamageError, overwritten
from sgdlm.store.metadata import METADATA_FILE, Metadata, Nodes, top_arrays
from sgdlm.store.root import STATE_GROUP, Root, StorePath, local_path, read_any_root, read_root
from sgdlm.store.schema import COORDINATES, DECLARED
from sgdlm.store.states import SavedState, read_state

if TYPE_CHECKING:
    from sgdlm.store.writer import StoreWriter

# A key in the encoding of a Dataset whose chunks are checked as they are read.
CHECKED = "sgdlm_checked"


class LastCommit:
    """A store's rows, states and attributes. `runs.migration` opens those of earlier formats alike."""

    def __init__(self, store: Path, root: Root, allow_overwritten: bool = False) -> None:
        self.store, self.root = store, root
        with unless_revised(store, root):
            self.dataset = open_commit(store, root, allow_overwritten=allow_overwritten)
        # Without what users added.
        self.attrs, self.names = root.attrs, list(root.arrays)
        self.checkpoints = sorted(root.checkpoints)  # counts of rows

    def state_by(self, rows: int) -> tuple[int, SavedState]:
        """Return the last state saved at or before `rows` rows, with its own count of rows."""
        found = load_state(self.store, rows)
        if read_any_root(self.store).revisions != self.root.revisions:
            raise _revised_meanwhile(self.store)
        return found

    def check(self) -> None:
        """Refuse unless the next run could build on the store."""
        check_last_commit(self.store)

    def check_files(self, names: Collection[str] | None = None, rows: range | None = None) -> None:
        """Refuse if a file of these variables and rows is lost or damaged. By default, any chunk or state."""
        names = [*self.root.arrays, STATE_GROUP] if names is None else names
        survey.check_files(self.store, self.root, names, range(self.root.rows) if rows is None else rows)

    def check_names(self) -> None:
        """Refuse if what a user added has a name that sgdlm needs. A current store has all that it needs."""

    def upgrade(self, writer: "StoreWriter") -> None:
        """Commit the store in the current format, if it is in another."""


class _Commit(LocalStore):
    """A store's files under the root of one commit, whatever root is on disk.

    The chunks of the `checked` arrays are refused unless they hold what was committed.
    """

    def __init__(self, store: Path, root: Root, checked: Nodes) -> None:
        super().__init__(store.resolve(), read_only=True)
        self._document = json.dumps(root.document(), sort_keys=True).encode()
        self._checked = {
            name: (each, checksums.recorded(store / name, each)) for name, each in checked.items()
        }
        self._commit, self.opening = root, True

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await asyncio.to_thread(self.get_sync, key, prototype=prototype, byte_range=byte_range)

    def get_sync(
        self, key: str, *, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        name, _, file = key.partition("/")
        if key == METADATA_FILE:
            content: bytes | None = self._document
        elif name not in self._checked or file == METADATA_FILE:
            return super().get_sync(key, prototype=prototype, byte_range=byte_range)
        elif self.opening and name not in COORDINATES:
            # xarray samples a variable of times for its type. Damage there must not stop a rewind.
            content = None
        else:
            (array, table), index = self._checked[name], index_of(file)
            with unless_revised(self.root, self._commit):
                content = chunks.read_chunk(self.root / name, array, index, table[index]).content
        return (
            None if content is None else (prototype or default_buffer_prototype()).buffer.from_bytes(content)
        )


@contextmanager
def unless_revised(store: Path, root: Root) -> Iterator[None]:
    """Do not take for damage what a revision has done to the files of the commit `root`."""
    try:
        yield
    except DamageError:
        now = read_any_root(store)
        keys = [each.arrays.get("time", {}).get("chunk_key_encoding") for each in (root, now)]
        if now.revisions != root.revisions or (root.revisions and keys[0] != keys[1]):
            raise _revised_meanwhile(store) from None
        raise


def _revised_meanwhile(store: Path) -> SgdlmError:
    return SgdlmError(f"{store}: a run has revised the store since it was opened. Open it again.")


def open_store(path: StorePath) -> xr.Dataset:
    """The last commit, as a Dataset whose values are read when they are used."""
    store = local_path(path)
    return LastCommit(store, read_root(store)).dataset


def open_commit(store: Path, root: Root, *, allow_overwritten: bool = False) -> xr.Dataset:
    """With the variables that users added, as far as they cannot be taken for sgdlm's or get in their way."""
    replaced = integrity.replaced_arrays(store, root)
    integrity.check_labels(store, root, replaced)
    checked = {name: array for name, array in root.arrays.items() if name not in replaced}
    if changed := integrity.overwritten_variables(store, root, replaced):
        if not allow_overwritten:
            raise overwritten(store, changed)
        warnings.warn(str(overwritten(store, changed)), SgdlmWarning, stacklevel=2)
        checked |= {name: _on_trust(store / name, checked[name], rows) for name, rows in changed.items()}
    own = replace(root, arrays=root.arrays | replaced, user_nodes={})
    try:
        stored = _open(store, replace(own, user_nodes=_user_variables(store, root)), checked)
    except (InputError, LookupError, TypeError):
        stored = _open(store, own, checked)
    for name in replaced:
        integrity.check_replaced(store, root, name, stored[name])
    stored = stored.reset_coords()
    stored.encoding["source"] = str(store.resolve())  # as xarray records it
    stored.encoding[CHECKED] = True
    return stored


def _on_trust(directory: Path, array: Metadata, rows: range) -> Metadata:
    """Drop the checksums of the last `rows`, of which only the user knows how many are as they were."""
    table = checksums.recorded(directory, array)
    for index in indices(array, rows.start):
        table[index] = checksums.UNKNOWN
    return checksums.with_table(array, table)


def _open(store: Path, root: Root, checked: Nodes) -> xr.Dataset:
    files = _Commit(store, root, checked)
    try:
        stored = xr.open_zarr(files, chunks=None, consolidated=True, zarr_format=3)
    except DamageError:
        raise
    except (RuntimeError, ValueError) as error:
        raise DamageError(
            f"{store}: it cannot be opened ({error}). If it is damaged, restore a backup."
        ) from error
    files.opening = False
    return stored


def _user_variables(store: Path, root: Root) -> Nodes:
    variables, sizes = {}, root.sizes
    for name, array in top_arrays(additions.user_nodes(store, root)).items():
        # Its own file is ahead while a commit is being made.
        fitting = [each for each in (array, root.user_nodes.get(name, array)) if additions.fits(each, sizes)]
        if fitting and name not in DECLARED:
            variables[name] = fitting[0]
    return variables


def load_state(path: StorePath, rows: int | None = None) -> tuple[int, dict[str, np.ndarray]]:
    """The latest saved state, or the last one saved at or before `rows` rows, with its own row count."""
    store = local_path(path)
    root = read_root(store)
    while True:
        count, digest = _nearest_state(store, root, rows)
        try:
            return count, read_state(store, digest)
        except InputError:
            if count < root.rows and count in root.recent:  # An earlier one leads to the same state.
                root = replace(root, recent={at: each for at, each in root.recent.items() if at != count})
                continue
            # A writer may have committed, and deleted this state, since the root was read.
            seen, root = root, read_root(store)
            if (root.rows, root.state) == (seen.rows, seen.state):
                raise


def check_last_commit(path: StorePath) -> None:
    """Refuse unless all that the next run builds on is whole: the state and the last row's chunks."""
    store = local_path(path)
    load_state(store)
    integrity.check_extendable(store, read_root(store))


def _nearest_state(store: Path, root: Root, rows: int | None) -> tuple[int, str]:
    saved = {**root.recent, **root.checkpoints, root.rows: root.state}
    early_enough = [count for count in saved if rows is None or count <= rows]
    if not early_enough:
        raise InputError(
            f"{store}: no state was saved at or before row {rows}; the first is at row {min(saved)}. "
            "Choose a later day."
        )
    return max(early_enough), saved[max(early_enough)]
