"""Reading a store. Readers take no lock, and see one whole commit even while a writer appends."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore

from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.store import additions, integrity
from sgdlm.store.metadata import METADATA_FILE, Nodes, top_arrays
from sgdlm.store.root import Root, StorePath, local_path, read_root
from sgdlm.store.schema import DECLARED
from sgdlm.store.states import SavedState, read_state

if TYPE_CHECKING:
    from sgdlm.store.writer import StoreWriter


class LastCommit:
    """A store's rows, states and attributes. `runs.migration` opens those of earlier formats alike."""

    def __init__(self, store: Path, root: Root, allow_overwritten: bool = False) -> None:
        self.store, self.root = store, root
        self.dataset = open_commit(store, root, allow_overwritten=allow_overwritten)
        # Without what users added.
        self.attrs, self.names = root.attrs, list(root.arrays)
        self.checkpoints = sorted(root.checkpoints)  # counts of rows

    def state_by(self, rows: int) -> tuple[int, SavedState]:
        """Return the last state saved at or before `rows` rows, with its own count of rows."""
        return load_state(self.store, rows)

    def check(self) -> None:
        """Refuse unless the next run could build on the store."""
        check_last_commit(self.store)

    def check_names(self) -> None:
        """Refuse if what a user added has a name that sgdlm needs. A current store has all that it needs."""

    def upgrade(self, writer: "StoreWriter") -> None:
        """Commit the store in the current format, if it is in another."""


class _Commit(LocalStore):
    """A store's files under the root of one commit, whatever root is on disk."""

    def __init__(self, store: Path, root: Root) -> None:
        super().__init__(store.resolve(), read_only=True)
        self._document = json.dumps(root.document(), sort_keys=True).encode()

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key == METADATA_FILE:
            return (prototype or default_buffer_prototype()).buffer.from_bytes(self._document)
        return await super().get(key, prototype, byte_range)


def open_store(path: StorePath) -> xr.Dataset:
    """The last commit, as a Dataset whose values are read when they are used."""
    store = local_path(path)
    return open_commit(store, read_root(store))


def open_commit(store: Path, root: Root, *, allow_overwritten: bool = False) -> xr.Dataset:
    """With the variables that users added, as far as they cannot be taken for sgdlm's or get in their way."""
    replaced = integrity.replaced_arrays(store, root)
    integrity.check_labels(store, root, replaced)
    if names := integrity.overwritten_variables(store, root, replaced):
        if not allow_overwritten:
            raise integrity.overwritten(store, names)
        warnings.warn(str(integrity.overwritten(store, names)), SgdlmWarning, stacklevel=2)
    own = replace(root, arrays=root.arrays | replaced, user_nodes={})
    try:
        stored = _open(store, replace(own, user_nodes=_user_variables(store, root)))
    except (InputError, LookupError, TypeError):
        stored = _open(store, own)
    for name in replaced:
        integrity.check_replaced(store, root, name, stored[name])
    stored = stored.reset_coords()
    stored.encoding["source"] = str(store.resolve())  # as xarray records it
    return stored


def _open(store: Path, root: Root) -> xr.Dataset:
    try:
        return xr.open_zarr(_Commit(store, root), chunks=None, consolidated=True, zarr_format=3)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{store}: the store is damaged ({error}). Restore it from a backup.") from error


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
    saved = {**root.checkpoints, root.rows: root.state}
    early_enough = [count for count in saved if rows is None or count <= rows]
    if not early_enough:
        raise InputError(
            f"{store}: no state was saved at or before row {rows}; the first is at row {min(saved)}. "
            "Choose a later day."
        )
    return max(early_enough), saved[max(early_enough)]
