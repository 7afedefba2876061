"""Telling sgdlm's part of a store from its users', where the last commit left no record of that."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from sgdlm.store.metadata import CHUNK_KEYS, Metadata, Nodes
from sgdlm.store.schema import DECLARED

# All that was ever written without a record.
_ATTRIBUTES = {"model", "settings", "format_version", "sgdlm_version"}
_OPTIONAL_ATTRIBUTES = {"constants"}


def own_attributes(attrs: Metadata) -> Metadata:
    """All of them, or none."""
    if not attrs.keys() >= _ATTRIBUTES:
        return {}
    return {name: value for name, value in attrs.items() if name in _ATTRIBUTES | _OPTIONAL_ATTRIBUTES}


def own_arrays(arrays: Nodes) -> Nodes:
    """A user may take a name that the store has no use for. One that was replaced keeps its description."""
    return {
        name: array | {"chunk_key_encoding": CHUNK_KEYS}
        for name, array in arrays.items()
        if name in DECLARED
        and (
            array["chunk_key_encoding"] == CHUNK_KEYS
            or array.get("attributes", {}).get("long_name") == DECLARED[name].attrs()["long_name"]
        )
    }


def as_of_state(arrays: Nodes, state_file: Path) -> tuple[Nodes, dict[str, list]]:
    """The arrays without what a killed run or a user appended, and the labels that the state knows."""
    sizes: dict[str, int] = {}
    for array in arrays.values():
        for dim, size in zip(array["dimension_names"], array["shape"], strict=True):
            sizes[dim] = min(size, sizes.get(dim, size))
    labels = {}
    try:
        with np.load(state_file, allow_pickle=False) as state:
            labels["series"] = state["record.series"].tolist()
            sizes["series"] = len(labels["series"])
            if "age" in state:
                sizes["time"], sizes["slot"] = int(state["age"]), state["layout.parents"].shape[1]
                sizes["node"] = len(state["layout.weights"]) + sizes["series"]
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        pass  # Whoever needs the state says what is wrong with it.
    return {
        name: array | {"shape": [sizes[dim] for dim in array["dimension_names"]]}
        for name, array in arrays.items()
    }, labels
