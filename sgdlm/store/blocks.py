"""Whether a block of new days may follow those that are committed, in a store or in memory."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.store.schema import GROWING, RELABELLED


def check_same_variables(block: xr.Dataset, stored: Collection[str]) -> None:
    if differing := set(map(str, block.variables)).symmetric_difference(stored):
        raise InputError(
            f"The new days and the store differ in {', '.join(sorted(differing))}. Run into a new store."
        )


def check_follows(block: xr.Dataset, stored: Mapping[str, np.ndarray], relabel: bool) -> None:
    """Refuse a block that would mislabel or reorder history."""
    time = block.variables["time"].values
    time = np.concatenate([stored.get("time", time[:0])[-1:], time])
    if np.isnat(time).any() or (time[1:] <= time[:-1]).any():
        raise InputError("The new days must be in order, each once, and later than the store's last day.")
    for dim in stored.keys() - {"time"}:
        old, new = stored[dim].tolist(), block.variables[dim].values.tolist()
        if relabel and dim in RELABELLED:
            if len(new) < len(old) or len(set(new)) < len(new):
                raise InputError(
                    f"The new days' {dim} labels must be distinct, and no fewer than the store's."
                )
        elif old != (new[: len(old)] if dim in GROWING else new):
            rule = "begin with" if dim in GROWING else "equal"
            raise InputError(f"The new days' {dim} labels must {rule} the store's. Run into a new store.")
