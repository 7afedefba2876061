"""Committing days to memory, for a run that has no store."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import xarray as xr

from sgdlm.store.blocks import check_follows, check_same_variables
from sgdlm.store.schema import VARIABLES, leading
from sgdlm.store.states import NO_CHECKPOINTS, NOT_FOR_REVISIONS, ForRevisions, SavedState


class MemoryWriter:
    """Stands in for a `StoreWriter`. Of the states it keeps the first and the last few."""

    def __init__(self) -> None:
        self._blocks: list[xr.Dataset] = []
        self._checkpoints: dict[int, SavedState] = {}
        self._state: SavedState = {}

    @property
    def exists(self) -> bool:
        return bool(self._blocks)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """There is no lock to free."""

    def commit(
        self,
        block: xr.Dataset,
        state: SavedState,
        checkpoints: Mapping[int, SavedState] = NO_CHECKPOINTS,
        for_revisions: ForRevisions = NOT_FOR_REVISIONS,
        *,
        relabel: bool = False,
    ) -> None:
        labels = {}
        if self._blocks:
            last = self._blocks[-1]
            check_same_variables(block, set(map(str, last.variables)))
            labels = {str(dim): last[dim].values for dim in last.coords} | {"time": self._times()}
        check_follows(block, labels, relabel)
        self._blocks.append(block)
        kept = sorted((self._checkpoints | dict(checkpoints)).items())
        self._checkpoints, self._state = dict(kept[:1] + kept[-2:]), state

    @property
    def states(self) -> dict[int, dict[str, np.ndarray]]:
        """By count of rows."""
        saved = self._checkpoints | {len(self._times()): self._state}
        return {
            rows: {name: np.array(values) for name, values in state.items()} for rows, state in saved.items()
        }

    def dataset(self) -> xr.Dataset:
        """What a store given the same commits would hold."""
        if not self._blocks:
            raise RuntimeError("nothing has been committed")
        last = self._blocks[-1]
        time = xr.Variable("time", self._times(), last["time"].attrs)
        coords = {dim: last[dim].variable for dim in last.coords} | {"time": time}
        return xr.Dataset({name: self._joined(str(name)) for name in last.data_vars}, coords, last.attrs)

    def _times(self) -> np.ndarray:
        return np.concatenate([block["time"].values for block in self._blocks])

    def _joined(self, name: str) -> xr.Variable:
        variable = VARIABLES[name]
        parts = [block[name].values for block in self._blocks]
        values = np.full((sum(map(len, parts)), *parts[-1].shape[1:]), variable.fill, variable.dtype)
        start = 0
        for part in parts:
            values[start:][leading(part.shape)] = part
            start += len(part)
        return xr.Variable(variable.dims, values, self._blocks[-1][name].attrs)
