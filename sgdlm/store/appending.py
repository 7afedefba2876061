"""Write a block's chunks and states beside a commit, where nobody sees them until a root names them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.store import chunks, integrity
from sgdlm.store.blocks import check_follows, check_same_variables
from sgdlm.store.durable import sync_to_disk
from sgdlm.store.metadata import Metadata, other_keys
from sgdlm.store.overlapping import for_each
from sgdlm.store.root import STATE_GROUP, Root
from sgdlm.store.schema import COORDINATES
from sgdlm.store.states import ForRevisions, SavedState, is_recent, write_state

NO_COMMIT = Root({}, {}, "", {})


def appended(
    store: Path,
    old: Root,
    block: xr.Dataset,
    state: SavedState,
    checkpoints: Mapping[int, SavedState],
    for_revisions: ForRevisions,
    relabel: bool = False,
) -> Root:
    """Return the commit that follows `old`, without what users added."""
    if old.arrays:
        check_same_variables(block, old.arrays)
    labels = _stored_labels(store, old) if old.arrays else {}
    check_follows(block, labels, relabel)
    rows = (old.rows if old.arrays else 0) + block.sizes["time"]
    if not all(0 <= count <= rows for count in checkpoints):
        raise ValueError(f"checkpoints at rows {sorted(checkpoints)} do not all lie within {rows} rows")

    variables = {str(name): variable for name, variable in block.variables.items()}

    def append(name: str) -> Metadata:
        return append_array(store / name, old.arrays.get(name), variables[name], labels.get(name))

    (store / STATE_GROUP).mkdir(exist_ok=True)
    latest = write_state(store, state)
    kept, recent, pasts = (
        {int(at): latest if saved is state else write_state(store, saved) for at, saved in each.items()}
        for each in (checkpoints, *for_revisions)
    )
    sync_to_disk(store / STATE_GROUP)
    arrays = for_each(variables, append)
    # A block may repeat the attributes that the store was opened with, the user's among them.
    theirs = old.user_attrs
    attrs = {name: value for name, value in block.attrs.items() if (name, value) not in theirs.items()}
    root = replace(
        Root(attrs, arrays, latest, old.checkpoints | kept),
        recent={at: digest for at, digest in (old.recent | recent).items() if is_recent(at, rows)},
        pasts=old.pasts | pasts,
        revisions=old.revisions,
        user_attrs={name: value for name, value in theirs.items() if name not in attrs},
    )
    return integrity.sealed(store, root, {name: variable.values for name, variable in variables.items()})


def append_array(
    directory: Path, old: Metadata | None, block: xr.Variable, labels: np.ndarray | None
) -> Metadata:
    """`labels` are those that a coordinate has so far."""
    values = block.values
    if old is None:
        directory.mkdir()
        old = chunks.empty_array(directory.name, values.shape, block.attrs)
    if labels is not None and directory.name != "time":
        if values[: len(labels)].tolist() != labels.tolist():
            # Under other names, so that one rename of the root switches both the labels and the rows.
            old = old | {"shape": [0], "chunk_key_encoding": other_keys(old)}
        # A block repeats the labels that are already stored.
        values = values[old["shape"][0] :]
        if not len(values):
            return old
    array = chunks.append(directory, old, values)
    sync_to_disk(directory)
    return array


def _stored_labels(store: Path, root: Root) -> dict[str, np.ndarray]:
    """Return every coordinate's labels, but of time only the last."""
    time = chunks.read_rows(store / "time", root.arrays["time"], max(root.rows - 1, 0))
    return {"time": time} | {dim: np.array(each, COORDINATES[dim].dtype) for dim, each in root.labels.items()}
