"""Zarr's description of an array or a group, as the plain JSON of its zarr.json."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import zarr
from zarr.buffer import default_buffer_prototype

METADATA_FILE = "zarr.json"
# Under either, all of an array's chunks are in one directory: one directory to sync.
CHUNK_KEYS = {"name": "default", "configuration": {"separator": "."}}
SPARE_KEYS = {"name": "v2", "configuration": {"separator": "."}}
# A key that only the commit's record has in an array's metadata. Zarr would refuse it.
CHECKSUMS = "chunk_checksums"

Metadata = dict[str, Any]
Nodes = dict[str, Metadata]  # by path


def read_node(directory: Path) -> Metadata | None:
    """An array's or a group's own zarr.json, if it has a whole one."""
    try:
        node = json.loads((directory / METADATA_FILE).read_bytes())
    except (OSError, ValueError):
        return None
    return node if isinstance(node, dict) and node.get("node_type") in ("array", "group") else None


def new_array(**options: Any) -> Metadata:
    """Takes the options of `zarr.create_array`, and writes nothing."""
    documents = zarr.create_array({}, **options).metadata.to_buffer_dict(default_buffer_prototype())
    return json.loads(documents[METADATA_FILE].to_bytes())


def for_zarr(node: Metadata) -> Metadata:
    return {key: value for key, value in node.items() if key != CHECKSUMS}


def group(attrs: Metadata) -> Metadata:
    return {"zarr_format": 3, "node_type": "group", "attributes": attrs}


def to_json(document: Metadata) -> bytes:
    """Lay the JSON out as every release must: by that it tells its own root from one that Zarr wrote."""
    return json.dumps(document, indent=1, sort_keys=True).encode()


def consolidated(members: Nodes) -> Metadata:
    return {"kind": "inline", "must_understand": False, "metadata": members}


def sizes_of(array: Metadata) -> dict[str, int]:
    return dict(zip(array.get("dimension_names") or (), array["shape"], strict=False))


def top_arrays(nodes: Nodes) -> Nodes:
    """Those that xarray opens as the store's variables."""
    return {name: node for name, node in nodes.items() if node["node_type"] == "array" and "/" not in name}


def other_keys(array: Metadata) -> Metadata:
    """Names for the array's chunks under which it can be written anew, unseen until its metadata changes."""
    return CHUNK_KEYS if array["chunk_key_encoding"]["name"] == SPARE_KEYS["name"] else SPARE_KEYS


def chunk_shape_of(array: Metadata) -> Sequence[int]:
    return array["chunk_grid"]["configuration"]["chunk_shape"]


def chunk_counts(array: Metadata) -> list[int]:
    """Along each dimension."""
    return [-(-size // step) for size, step in zip(array["shape"], chunk_shape_of(array), strict=True)]
