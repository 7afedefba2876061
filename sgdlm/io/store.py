"""Reading a store. Readers take no lock, and see one whole commit even while a writer appends."""

from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.io.chunks import check_last_chunks
from sgdlm.io.root import Root, StorePath, local_path, read_root
from sgdlm.io.states import read_state


def open_store(path: StorePath) -> xr.Dataset:
    """The last commit, as a Dataset whose values are read when they are used."""
    store = local_path(path)
    read_root(store)
    try:
        return xr.open_zarr(store.resolve(), chunks=None, consolidated=True, zarr_format=3)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{store}: the store is damaged ({error}). Restore it from a backup.") from error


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
    for name, array in read_root(store).arrays.items():
        check_last_chunks(store / name, array)


def _nearest_state(store: Path, root: Root, rows: int | None) -> tuple[int, str]:
    saved = {**root.checkpoints, root.rows: root.state}
    early_enough = [count for count in saved if rows is None or count <= rows]
    if not early_enough:
        raise InputError(
            f"{store}: no state was saved at or before row {rows}; the first is at row {min(saved)}. "
            "Choose a later day."
        )
    return max(early_enough), saved[max(early_enough)]
