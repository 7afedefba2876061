"""The arrays and groups that users add to a store.

xarray opens a store only if its variables agree on each dimension's length. So a user's variable grows with
the store, and its new cells read as missing. A group has dimensions of its own, and is left as it is.
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath

from sgdlm.errors import InputError
from sgdlm.store.durable import sync_tree
from sgdlm.store.metadata import (
    METADATA_FILE,
    Metadata,
    Nodes,
    chunk_counts,
    chunk_shape_of,
    consolidated,
    new_array,
    other_keys,
    read_node,
    sizes_of,
    to_json,
    top_arrays,
)
from sgdlm.store.root import STATE_GROUP, Root, latest_record
from sgdlm.store.schema import leading


def user_nodes(store: Path, root: Root) -> Nodes:
    """By path, from their own files, since the root's list is only as new as its last consolidation."""
    own = {*root.arrays, STATE_GROUP}
    nodes = dict(pair for entry in sorted(store.iterdir()) if entry.name not in own for pair in _walk(entry))
    # Listing an array whose dimensions have no names would keep xarray from opening the store.
    unnamed = {name for name, array in top_arrays(nodes).items() if not _has_dimensions(array)}
    return {name: node for name, node in nodes.items() if name not in unnamed}


def fits(array: Metadata, sizes: Mapping[str, int]) -> bool:
    return array["shape"] == _shape_in(array, sizes)


def check_lengths(store: Path, nodes: Nodes, root: Root) -> None:
    """Refuse a variable whose cells cannot be matched with the store's days and series."""
    sizes = root.sizes
    odd = {name: array for name, array in top_arrays(nodes).items() if not fits(array, sizes)}
    if not odd:
        return
    # A killed commit may have grown a variable or not yet, and one added since has the lengths it left.
    begun = latest_record(store).get("user_shapes", {})
    found = (read_node(store / name) or array for name, array in root.arrays.items())
    left = {(dim, n) for array in found for dim, n in sizes_of(array).items() if n <= sizes.get(dim, 0)}
    for name, array in odd.items():
        if name in begun and _within(array["shape"], begun[name]):
            continue
        for dim, size in sizes_of(array).items():
            if size == sizes.get(dim, size) or (dim, size) in left:
                continue
            raise InputError(
                f"{store}: the added variable {name} has {size:,} entries along {dim}, but the store has "
                f"{sizes[dim]:,}. Move the folder {store / name} out of the store. To add it again, "
                f"reindex it to the store's {dim} and write it without append_dim."
            )


def resized(store: Path, nodes: Nodes, sizes: Mapping[str, int]) -> Nodes:
    """Metadata that gives each variable these sizes. Any chunks that it needs are written, out of sight."""
    return nodes | {name: _resized(store / name, array, sizes) for name, array in top_arrays(nodes).items()}


def copy_into(copy: Path, sizes: Mapping[str, int], store: Path, root: Root) -> Nodes:
    """Copy all that users added to `store`, with its variables cut to the smaller `sizes`."""
    own = {entry.name for entry in copy.iterdir()}  # `store` may have gained some of them since `root`.
    nodes = {name: node for name, node in user_nodes(store, root).items() if name not in own}
    arrays = top_arrays(nodes)
    short = {name: a for name, a in arrays.items() if not _within(_shape_in(a, root.sizes), a["shape"])}
    check_lengths(store, short, root)
    for entry in store.iterdir():
        target, array = copy / entry.name, arrays.get(entry.name)
        if array and not fits(array, sizes):
            # Written anew: what lay beyond the cut in the same chunk would return as the copy grows.
            shape = list(map(min, array["shape"], _shape_in(array, sizes)))
            target.mkdir()
            nodes[entry.name] = array | {"shape": shape}
            (target / METADATA_FILE).write_bytes(to_json(nodes[entry.name]))
            _transcribe(entry, array, target, nodes[entry.name])
        elif entry.name not in own and read_node(entry):
            shutil.copytree(entry, target)
            sync_tree(target)
    return resized(copy, nodes, sizes)


def _walk(directory: Path, prefix: str = "") -> Iterator[tuple[str, Metadata]]:
    node, path = read_node(directory), prefix + directory.name
    if node and node["node_type"] == "array":
        yield path, node
    elif node:
        yield path, node | {"consolidated_metadata": consolidated({})}
        for entry in sorted(directory.iterdir()):
            yield from _walk(entry, f"{path}/")


def _has_dimensions(array: Metadata) -> bool:
    names = array.get("dimension_names") or ()
    return len(names) == len(array["shape"]) and all(names)


def _shape_in(array: Metadata, sizes: Mapping[str, int]) -> list[int]:
    dims = array.get("dimension_names") or ()
    return [sizes.get(dim, size) for dim, size in zip(dims, array["shape"], strict=True)]


def _within(shape: Sequence[int], bounds: Sequence[int]) -> bool:
    return len(shape) == len(bounds) and all(np.less_equal(shape, bounds))


def _resized(directory: Path, array: Metadata, sizes: Mapping[str, int]) -> Metadata:
    shape = _shape_in(array, sizes)
    if not _within(shape, array["shape"]):
        array = _with_missing_fill(directory, array)
    return array | {"shape": shape}


def _with_missing_fill(directory: Path, array: Metadata) -> Metadata:
    """The array itself, if its unwritten cells read as missing; or else a copy beside it whose cells do.

    Changing the fill alone would not do: Zarr pads chunks with it, and omits those that hold nothing else.
    """
    old = _open(directory, array)
    attrs = dict(array.get("attributes", {}))
    dtype, marker = old.dtype, attrs.get("_FillValue", attrs.get("missing_value"))
    fill: Any
    if dtype.kind in "fcmM":
        fill = np.array("NaT" if dtype.kind in "mM" else "NaN").astype(dtype)[()]
        if np.isnan(old.fill_value):
            return array
    elif dtype.kind in "iu" and marker is not None:
        fill = np.ravel(marker).astype(dtype)[0]
        if old.fill_value == fill:
            return array
    elif dtype.kind in "biu":
        # A wider type has a value to spare.
        dtype = dtype if dtype.itemsize == 8 else np.dtype(f"i{2 * dtype.itemsize}")
        fill = attrs["_FillValue"] = np.iinfo(dtype).min or np.iinfo(dtype).max
        if attrs.get("dtype") == "bool":
            del attrs["dtype"]  # xarray would read the missing cells as True.
    else:
        return array  # Text reads as empty.
    new = new_array(
        shape=old.shape,
        chunks=old.chunks,
        shards=old.shards,
        dtype=dtype,
        fill_value=fill,
        dimension_names=array["dimension_names"],
        attributes=attrs,
    )
    # The old chunks stay, for readers of the commit before.
    new["chunk_key_encoding"] = other_keys(array)
    _transcribe(directory, array, directory, new)
    return new


def _transcribe(source: Path, old: Metadata, target: Path, new: Metadata) -> None:
    """Write the cells within the new shape, in whole chunks that are padded with the new fill."""
    steps = chunk_shape_of(new)
    padded = np.multiply(chunk_counts(new), steps).tolist()
    reader, writer = _open(source, old | {"shape": new["shape"]}), _open(target, new | {"shape": padded})
    for corner in product(*(range(0, size, step) for size, step in zip(padded, steps, strict=True))):
        region = tuple(slice(at, at + step) for at, step in zip(corner, steps, strict=True))
        try:
            values = np.asarray(reader[region])
        except (RuntimeError, ValueError) as error:
            raise _unreadable(source, error) from error
        chunk = np.full(steps, writer.fill_value, writer.dtype)
        chunk[leading(values.shape)] = values
        writer[region] = chunk
    sync_tree(target)


def _open(directory: Path, array: Metadata) -> zarr.Array:
    try:
        return zarr.Array.from_dict(StorePath(LocalStore(directory)), array)
    except (LookupError, TypeError, ValueError) as error:
        raise _unreadable(directory, error) from error


def _unreadable(directory: Path, error: Exception) -> InputError:
    return InputError(f"{directory}: this added variable cannot be read ({error}). Move it out of the store.")
