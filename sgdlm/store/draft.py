"""A store's last rows written anew, out of sight.

The draft's chunks lie beside the store's under their spare names, and those of the rows that stay are links.
So one rename of the root shows the whole revision.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import xarray as xr

from sgdlm.store.appending import appended
from sgdlm.store.chunk_keys import under_other_keys
from sgdlm.store.metadata import Metadata, other_keys
from sgdlm.store.overlapping import for_each
from sgdlm.store.root import Root
from sgdlm.store.states import NO_CHECKPOINTS, NOT_FOR_REVISIONS, ForRevisions, SavedState, remove_states


class Draft:
    """Takes the commits that follow the first `rows` rows of the commit `old`."""

    def __init__(self, store: Path, old: Root, rows: int) -> None:
        self._store, self._old, self._rows = store, old, rows
        self._root: Root | None = None

    def append(
        self,
        block: xr.Dataset,
        state: SavedState,
        checkpoints: Mapping[int, SavedState] = NO_CHECKPOINTS,
        for_revisions: ForRevisions = NOT_FOR_REVISIONS,
    ) -> None:
        before = self._root or self._cut(block)
        self._root = appended(self._store, before, block, state, checkpoints, for_revisions)
        remove_states(self._store, before.digests - self._root.digests - self._old.digests)

    def finished(self) -> Root:
        if not self._root:
            raise RuntimeError("the draft has no rows")
        same = [dim for dim in self._root.labels if self._root.labels[dim] == self._old.labels[dim]]
        return replace(self._root, arrays=self._root.arrays | {dim: self._old.arrays[dim] for dim in same})

    def _cut(self, block: xr.Dataset) -> Root:
        """Keep the rows that stay, with no more series and slots than the `block` that follows them."""
        old, rows = self._old, self._rows

        def cut(name: str) -> Metadata:
            array = old.arrays[name]
            if name in old.labels:  # All are written again, since later series may come in another order.
                return array | {"shape": [0], "chunk_key_encoding": other_keys(array)}
            shape = [rows, *map(min, array["shape"][1:], block[name].shape[1:])]
            return under_other_keys(self._store / name, array | {"shape": shape})

        # A new start brings its own training data.
        checkpoints, recent, pasts = (
            {at: digest for at, digest in saved.items() if rows and at <= rows}
            for saved in (old.checkpoints, old.recent, old.pasts)
        )
        arrays = for_each(old.arrays, cut)
        return replace(old, arrays=arrays, checkpoints=checkpoints, recent=recent, pasts=pasts, labels={})
