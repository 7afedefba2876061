"""Writing the metadata that makes a commit visible.

Another program may rebuild the root from the members' own zarr.json at any moment, also after a kill. So
the record in the `state` group always describes a whole commit, and no array's own file is ahead of it.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sgdlm.store import additions, chunks, integrity
from sgdlm.store.chunk_keys import remove_spare_chunks, under_other_keys
from sgdlm.store.durable import PARTIAL, replace_file, sync_to_disk
from sgdlm.store.metadata import METADATA_FILE, SPARE_KEYS, Metadata, for_zarr, read_node, to_json, top_arrays
from sgdlm.store.overlapping import for_each
from sgdlm.store.root import STATE_GROUP, Root
from sgdlm.store.schema import RELABELLED
from sgdlm.store.states import remove_unused_states


def publish(store: Path, root: Root) -> None:
    """Show a new commit, whose chunks and states are on disk."""
    _write(store / STATE_GROUP, root.state_group())
    _write_arrays(store, root)
    _write(store, root.document())


def settle(store: Path, root: Root) -> Root:
    """Bring every file into line with the commit `root`, after a killed run or another program's write."""
    root = settle_arrays(store, root)
    _write(store / STATE_GROUP, root.state_group())
    _write(store, root.document())
    root = under_usual_keys(store, root)
    remove_leftovers(store, root)
    return root


def under_usual_keys(store: Path, root: Root) -> Root:
    """Show a revision's chunks under their usual names again, where open Datasets look for them."""
    spare = [name for name, array in root.arrays.items() if array["chunk_key_encoding"] == SPARE_KEYS]
    if not (names := [name for name in spare if name not in RELABELLED]):
        return root
    arrays = for_each(names, lambda name: under_other_keys(store / name, root.arrays[name]))
    publish(store, root := replace(root, arrays=root.arrays | arrays))
    return root


def settle_arrays(store: Path, root: Root) -> Root:
    """Bring each array's own files into line with `root`, and leave the record and the root as they are."""
    integrity.check_extendable(store, root)
    for name, array in root.arrays.items():
        chunks.write_missing_chunks(store / name, array)
    root = with_additions(store, replace(root, rewritten=False))
    # Its writer may have died before syncing, and the commit before needs what is changed from here on.
    sync_to_disk(store / STATE_GROUP)
    sync_to_disk(store)
    _write_arrays(store, root)
    return root


def with_additions(store: Path, root: Root) -> Root:
    """With what users have added by now, at the commit's sizes."""
    nodes = additions.resized(store, additions.user_nodes(store, root), root.sizes)
    arrays = for_each(root.arrays, lambda name: _annotated(store / name, root.arrays[name]))
    return replace(root, user_nodes=nodes, arrays=arrays)


def _annotated(directory: Path, array: Metadata) -> Metadata:
    """With any attributes that a user gave it."""
    found = (read_node(directory) or {}).get("attributes", {})
    return array | {"attributes": found | array["attributes"]}


def _write_arrays(store: Path, root: Root) -> None:
    # Users' first: one that lags is told from a misfit by sgdlm's own lagging too.
    for name, array in top_arrays(root.user_nodes).items():
        if read_node(store / name) != array:
            _write(store / name, array)
    for_each(root.arrays, lambda name: _write(store / name, for_zarr(root.arrays[name])))


def _write(directory: Path, document: Metadata) -> None:
    file, content = directory / METADATA_FILE, to_json(document)
    with suppress(FileNotFoundError):
        if file.read_bytes() == content:
            return
    replace_file(file, content)
    sync_to_disk(directory)


def remove_leftovers(store: Path, root: Root) -> None:
    """Delete what an interrupted commit wrote, before a larger shape could bring it into view."""
    remove_unused_states(store, root)
    for name, array in root.arrays.items():
        chunks.remove_uncommitted_chunks(store / name, array)
        if name not in RELABELLED:
            remove_spare_chunks(store / name)
    for name in (*root.arrays, STATE_GROUP):
        for file in list((store / name).glob(f"*{PARTIAL}")):
            file.unlink()
    for name in ("", *top_arrays(root.user_nodes)):
        if (file := store / name / f"{METADATA_FILE}{PARTIAL}").exists():
            file.unlink()
