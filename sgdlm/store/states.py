"""Saved states: npz files without pickles, each named by the SHA-256 of its bytes.

Such a name never overwrites a different state, and a damaged file no longer matches it.
"""

import hashlib
import io
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from sgdlm.store.damage import damaged_state
from sgdlm.store.durable import replace_file
from sgdlm.store.root import STATE_GROUP, Root

SavedState = Mapping[str, np.ndarray]
NO_CHECKPOINTS: Mapping[int, SavedState] = MappingProxyType({})
_RECENT_STEP, _RECENT_ROWS = 4, 12


class ForRevisions(NamedTuple):
    """What a commit saves so that its rows can be revised, by the count of rows that first need it."""

    recent: Mapping[int, SavedState] = NO_CHECKPOINTS  # states, kept for as long as `is_recent` says
    pasts: Mapping[int, SavedState] = NO_CHECKPOINTS  # the training data, and what newcomers brought


NOT_FOR_REVISIONS = ForRevisions()


def is_recent(count: int, rows: int) -> bool:
    """Tell whether a store of `rows` rows keeps the state after `count`, for a correction of late days."""
    return count % _RECENT_STEP == 0 and 0 <= rows - count < _RECENT_ROWS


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


def remove_states(store: Path, digests: Iterable[str]) -> None:
    for digest in digests:
        _file(store, digest).unlink(missing_ok=True)


def remove_unused_states(store: Path, root: Root) -> None:
    remove_states(store, {file.stem for file in (store / STATE_GROUP).glob("*.npz")} - root.digests)


def _file(store: Path, digest: str) -> Path:
    return store / STATE_GROUP / f"{digest}.npz"
