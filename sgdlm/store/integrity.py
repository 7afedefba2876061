"""Noticing what other programs did to sgdlm's own arrays."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.store import additions, checksums, chunks
from sgdlm.store.chunk_files import holds_values, indices, region_of
from sgdlm.store.damage import DamageError, Fault, damaged, overwritten
from sgdlm.store.metadata import METADATA_FILE, Metadata, Nodes, other_keys, read_node
from sgdlm.store.overlapping import for_each
from sgdlm.store.root import STATE_GROUP, Root, latest_record
from sgdlm.store.schema import COORDINATES, DECLARED
from sgdlm.wording import listing

_ENCODING = ("data_type", "chunk_grid", "codecs", "fill_value", "dimension_names")
# By these xarray turns what is stored into values.
_DECODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "calendar")


def sealed(store: Path, root: Root, written: Mapping[str, np.ndarray] | None = None) -> Root:
    """Add the record by which later changes are noticed.

    `written` are each array's last rows. Where they hold all that a checksum covers, nothing is read.
    """

    def last_rows(name: str) -> np.ndarray:
        array = root.arrays[name]
        covered = array["shape"][0] - chunks.first_checked_row(name, array)
        if written and len(written[name]) >= covered:
            return np.asarray(written[name][len(written[name]) - covered :], DECLARED[name].dtype)
        return chunks.last_rows(store / name, array)

    sums = for_each(root.arrays, lambda name: checksums.checksum(name, last_rows(name)))
    labels = {
        name: last_rows(name).tolist() for name in root.arrays if name in COORDINATES and name != "time"
    }
    return replace(root, checksums=sums, labels=labels)


def replaced_arrays(store: Path, root: Root) -> Nodes:
    """Those that were written anew in another encoding, as they now are. Another shape is refused."""
    replaced = {}
    for name, array in root.arrays.items():
        found = read_node(store / name)
        if found is None or _same_encoding(name, found, array):
            continue
        if any(found.get(key) != array[key] for key in ("shape", "dimension_names")):
            raise InputError(
                f"{store}: another program replaced {name} by an array of another shape. Move that folder "
                "out of the store and restore the original from a backup, or run into a new store."
            )
        replaced[name] = found
    return replaced


def check_labels(store: Path, root: Root, replaced: Nodes) -> None:
    """xarray writes a variable's coordinates over the store's, whatever their order."""
    for name in sorted(root.arrays.keys() & COORDINATES.keys() - replaced.keys()):
        directory, array = store / name, root.arrays[name]
        labels = chunks.last_rows(directory, array)
        # The dates of an older backup end in fill.
        if chunks.missing_chunks(directory, array) or not holds_values(name, labels[-1:]):
            chunks.check_last_chunks(directory, array)
        if _differs(root, name, labels):
            raise _relabelled(store, root, name)


def check_replaced(store: Path, root: Root, name: str, variable: xr.DataArray) -> None:
    """Refuse unless the new encoding has kept the values. Its chunks cannot be checked as they are read."""
    array, read = root.arrays[name], variable.variable
    table = checksums.recorded(store / name, array)
    try:
        last_rows = read[chunks.first_checked_row(name, array) :].values
        regions = {index: region_of(array, index) for index in indices(array)}
        changed = [
            region[0]
            for index, region in regions.items()
            if not checksums.fits(
                name, array, index, np.asarray(read[region], DECLARED[name].dtype), table[index]
            )
        ]
    except (OSError, RuntimeError, ValueError) as error:
        problem = f"another program rewrote it, and it cannot be read: {error}"
        raise damaged(store, [Fault(name, range(root.rows), problem)]) from error
    if changed or _differs(root, name, last_rows):
        if name in COORDINATES:
            raise _relabelled(store, root, name)
        rows = range(changed[0].start, changed[-1].stop) if changed else _checked_rows(root, name)
        raise overwritten(store, {name: rows})


def overwritten_variables(store: Path, root: Root, replaced: Nodes) -> dict[str, range]:
    """Find those whose last rows can be read, and were given other values. Return these rows by name."""
    found, committed = {}, (store / METADATA_FILE).stat().st_mtime_ns
    for name in sorted(root.checksums.keys() - COORDINATES.keys() - replaced.keys()):
        # A damaged chunk is reported by whoever reads it, and must not stop a rewind to before it.
        with suppress(DamageError, OSError):
            touched = root.rewritten or (store / name).stat().st_mtime_ns >= committed
            if touched and _was_overwritten(store, root, name):
                found[name] = _checked_rows(root, name)
    return found


def _was_overwritten(store: Path, root: Root, name: str) -> bool:
    """Tell other values in the last rows from a loss. A chunk from an older backup lacks the last row."""
    directory, array = store / name, root.arrays[name]
    if chunks.missing_chunks(directory, array) or not _differs(
        root, name, rows := chunks.last_rows(directory, array)
    ):
        return False
    first, table = chunks.first_checked_row(name, array), checksums.recorded(directory, array)
    return not any(
        isinstance(chunks.chunk_or_fault(directory, array, index, table[index]), Fault)
        and not holds_values(name, rows[(slice(-1, None), *region_of(array, index)[1:])])
        for index in indices(array, first)
    )


def _checked_rows(root: Root, name: str) -> range:
    return range(chunks.first_checked_row(name, root.arrays[name]), root.rows)


def check_extendable(store: Path, root: Root) -> None:
    """Refuse unless a commit would build on what was committed, and destroy nothing that was added."""
    way_out = "`sgdlm rewind` to the last day makes a copy"
    if replaced := replaced_arrays(store, root):
        raise InputError(
            f"{store}: another program rewrote {listing(sorted(replaced))} in another encoding, which sgdlm "
            f"cannot extend. {way_out} in the store's own."
        )
    if longer := _appended_to(store, root):
        raise InputError(
            f"{store}: {listing(longer)} reach beyond the last commit, as after to_zarr with append_dim, and "
            f"the next commit would overwrite that part. {way_out} without it."
        )
    check_labels(store, root, {})
    check_last_rows(store, root)
    additions.check_lengths(store, additions.user_nodes(store, root), root)


def check_last_rows(store: Path, root: Root) -> None:
    """A chunk may be missing only if it held nothing but fill: Zarr deletes those when it rewrites them."""
    for name, array in root.arrays.items():
        if _differs(root, name, chunks.last_rows(store / name, array)):
            if _was_overwritten(store, root, name):
                raise overwritten(store, {name: _checked_rows(root, name)})
            chunks.check_last_chunks(store / name, array)
            raise damaged(store, [Fault(name, _checked_rows(root, name), "it held values")])


def _appended_to(store: Path, root: Root) -> list[str]:
    found = {name: node for name in root.arrays if (node := read_node(store / name))}
    # Read second, so that a commit in between is not taken for a user's.
    begun = latest_record(store).get("arrays", root.arrays if root.rewritten else {})
    # A revision may leave fewer rows.
    most = {
        name: np.maximum(begun[name]["shape"], root.arrays[name]["shape"]) for name in found.keys() & begun
    }
    return sorted(name for name, shape in most.items() if np.greater(found[name]["shape"], shape).any())


def _same_encoding(name: str, found: Metadata, array: Metadata) -> bool:
    keys = [
        array["chunk_key_encoding"],
        other_keys(array),
    ]  # A relabelling or a revision may have been begun.
    attrs, own = found.get("attributes", {}), array["attributes"]
    decoding = (*_DECODING, "units") if "calendar" in own else _DECODING
    return (
        found.get("chunk_key_encoding") in keys
        and all(found.get(key) == array[key] for key in _ENCODING)
        and all(attrs.get(key) == own.get(key) for key in decoding)
    )


def _differs(root: Root, name: str, last_rows: np.ndarray) -> bool:
    if name in root.labels:
        return last_rows.tolist() != root.labels[name]
    return name in root.checksums and checksums.checksum(name, last_rows) != root.checksums[name]


def _relabelled(store: Path, root: Root, name: str) -> DamageError:
    hint = f" The labels are under commit.labels in {store / STATE_GROUP / METADATA_FILE}."
    return DamageError(
        f"{store}: another program overwrote the labels of {name}, as to_zarr does with a variable whose "
        f"{name} is sorted or labelled differently. Write that variable again with the store's labels in "
        f"the store's order, or restore a backup.{hint if name in root.labels else ''}"
    )
