"""A copy of a store as it stood on a past day."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.errors import InputError
from sgdlm.inputs.days import Day
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.renames import renamed_labels, renamed_settings
from sgdlm.runs.origin import Whole
from sgdlm.runs.replay import rows_until, snapshot
from sgdlm.runs.settings import as_attributes, stored_config
from sgdlm.store.reader import open_commit
from sgdlm.store.root import StorePath, is_vacant, local_path, read_root
from sgdlm.store.saved_states import state_arrays
from sgdlm.store.states import SavedState, read_state
from sgdlm.store.writer import StoreWriter

_SLAB_DAYS = 128  # whole chunks, so that none is written twice


def rewind_store(store: StorePath, day: Day, out: StorePath) -> np.datetime64:
    """Copy the rows up to `day` into the new store `out`, and give its last day."""
    source, target = local_path(store), local_path(out)
    root = read_root(source)
    # Rewinding is the way out when later rows were overwritten.
    stored = open_commit(source, root, allow_overwritten=True)[list(root.arrays)]
    stored.attrs = root.attrs
    rows = rows_until(stored, day)
    if not is_vacant(target):
        raise InputError(f"{target} already exists. Give a new path.")
    if target.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{target} is inside the store. Give a path outside it.")
    with StoreWriter(target) as writer:
        # As in a run: threaded BLAS would change the last bits.
        with threadpool_limits(1):
            state = snapshot(Whole.of_store(source, stored), rows).state
        later_series = stored.sizes["series"] - len(state.series)
        kept = stored.isel(
            time=slice(rows),
            series=slice(len(state.series)),
            node=slice(stored.sizes["node"] - later_series),
            slot=slice(state.slots),
        )
        kept = _under_names_of_its_day(kept)
        state = state._replace(history=state.history._replace(series=tuple(kept["series"].values.tolist())))
        writer.create(_slabs(source, kept, state_arrays(state)), additions_of=source)
    return kept["time"].values[-1].astype("datetime64[D]")


def _under_names_of_its_day(kept: xr.Dataset) -> xr.Dataset:
    """Later events stay declared, for the run that carries on."""
    log = EventLog.of(kept.attrs)
    then = log.as_of(kept["time"].values[-1])
    if not (renames := then.renames_since(log)):
        return kept
    series = renamed_labels(kept["series"].values.tolist(), renames)
    nodes = [*kept["node"].values[: -len(series)], *series]
    settings = as_attributes(renamed_settings(stored_config(kept), renames), {})
    labels = {"series": series, "node": nodes}
    coords = {dim: kept[dim].variable.copy(data=np.array(each, dtype=object)) for dim, each in labels.items()}
    return kept.assign_coords(coords).assign_attrs(settings | then.attributes)


def _slabs(
    source: Path, kept: xr.Dataset, state: SavedState
) -> Iterator[tuple[xr.Dataset, SavedState, dict[int, SavedState]]]:
    rows, digests = kept.sizes["time"], read_root(source).checkpoints
    for start in range(0, rows, _SLAB_DAYS):
        stop = min(start + _SLAB_DAYS, rows)
        try:
            block = kept.isel(time=slice(start, stop)).load()
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"{source}: a chunk of rows {start} to {stop} is damaged ({error}). "
                "Rewind to an earlier day, or restore the store from a backup."
            ) from error
        due = [count for count in digests if count <= stop]
        checkpoints: dict[int, SavedState] = {count: read_state(source, digests.pop(count)) for count in due}
        # Nobody sees the copy before its last slab, so the others need no state.
        yield block, state if stop == rows else {}, checkpoints
