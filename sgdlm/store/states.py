"""Saved states: npz files without pickles, each named by the SHA-256 of its bytes.

Such a name never overwrites a different state, and a damaged file no longer matches it.
"""

import hashlib
import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType

import numpy as np

from sgdlm.store.damage import damaged_state
from sgdlm.store.durable import replace_file
from sgdlm.store.root import STATE_GROUP, Root

SavedState = Mapping[str, np.ndarray]
NO_CHECKPOINTS: Mapping[int, SavedState] = MappingProxyType({})


def write_state(store: Path, state: SavedState) -> str:
    """Save the state and return its digest. Equal states give equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(state):
            # A bare ZipInfo carries a fixed date instead of the clock's.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, np.asarray(state[name], order="C"), allow_pickle=False)
    content = buffer.getvalue()
    digest = hashlib.sha256(content).hexdigest()
    replace_file(_file(store, digest), content)
    return digest


def read_state(store: Path, digest: str) -> dict[str, np.ndarray]:
    try:
        content = _file(store, digest).read_bytes()
    except FileNotFoundError:
        raise damaged_state(store, digest, "missing") from None
    except OSError as error:
        raise damaged_state(store, digest, f"unreadable ({error.strerror})") from error
    if hashlib.sha256(content).hexdigest() != digest:
        raise damaged_state(store, digest, "damaged")
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)


def remove_state(store: Path, digest: str, root: Root) -> None:
    """Delete a state, unless the commit `root` needs it."""
    if digest != root.state and digest not in root.checkpoints.values():
        _file(store, digest).unlink(missing_ok=True)


def remove_unused_states(store: Path, root: Root) -> None:
    for file in list((store / STATE_GROUP).glob("*.npz")):
        remove_state(store, file.stem, root)


def _file(store: Path, digest: str) -> Path:
    return store / STATE_GROUP / f"{digest}.npz"
