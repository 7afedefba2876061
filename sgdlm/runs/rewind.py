"""A copy of a store as it stood on a past day."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.errors import InputError, warn
from sgdlm.inputs.days import Day
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.renames import renamed_labels, renamed_settings
from sgdlm.runs.migration import open_any_format
from sgdlm.runs.origin import WholeRun
from sgdlm.runs.replay import rows_until, snapshot
from sgdlm.runs.settings import as_attributes, stored_config
from sgdlm.runs.stored_model import REFITTED
from sgdlm.store.damage import DamageError
from sgdlm.store.reader import LastCommit
from sgdlm.store.root import StorePath, is_vacant, local_path
from sgdlm.store.saved_states import state_arrays
from sgdlm.store.states import NOT_FOR_REVISIONS, ForRevisions, SavedState, read_state
from sgdlm.store.writer import StoreWriter

_SLAB_DAYS = 128  # whole chunks, so that none is written twice


def rewind_store(store: StorePath, day: Day, out: StorePath) -> np.datetime64:
    """Copy the rows up to `day` into the new store `out`, and give its last day."""
    source, target = local_path(store), local_path(out)
    # Rewinding is the way out when later rows were overwritten.
    commit = open_any_format(source, allow_overwritten=True)
    commit.check_names()
    stored = commit.dataset[commit.names]
    stored.attrs = commit.attrs
    rows = rows_until(stored, day)
    if not is_vacant(target):
        raise InputError(f"{target} already exists. Give a new path.")
    if target.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{target} is inside the store. Give a path outside it.")
    with StoreWriter(target) as writer:
        # As in a run: threaded BLAS would change the last bits.
        with threadpool_limits(1):
            state = snapshot(WholeRun(stored, commit.state_by), rows).state
        later_series = stored.sizes["series"] - len(state.series)
        kept = stored.isel(
            time=slice(rows),
            series=slice(len(state.series)),
            node=slice(stored.sizes["node"] - later_series),
            slot=slice(state.slots),
        )
        kept = _under_names_of_its_day(kept)
        if kept.attrs.get(REFITTED, "") >= (last := str(day_of(state.time))):
            kept = kept.assign_attrs({REFITTED: last})
            warn(f"{target}: its forecasts are an earlier model's. It carries on with the refitted model.")
        state = state._replace(history=state.history._replace(series=tuple(kept["series"].values.tolist())))
        writer.create(_slabs(commit, kept, state_arrays(state)), additions_of=(source, commit.root))
    return day_of(state.time)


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
    source: LastCommit, kept: xr.Dataset, state: SavedState
) -> Iterator[tuple[xr.Dataset, SavedState, dict[int, SavedState], ForRevisions]]:
    rows = kept.sizes["time"]
    for start in range(0, rows, _SLAB_DAYS):
        stop = min(start + _SLAB_DAYS, rows)
        block = kept.isel(time=slice(start, stop)).load()
        due = [count for count in source.checkpoints if start < count <= stop or count == start == 0]
        checkpoints = dict(map(source.state_by, due))
        # Nobody sees the copy before its last slab, so the others need no state.
        if stop < rows:
            yield block, {}, checkpoints, NOT_FOR_REVISIONS
        else:
            recent = {rows: state} | dict(source.state_by(at) for at in source.root.recent if at < rows)
            yield block, state, checkpoints, ForRevisions(recent, _pasts(source, rows))


def _pasts(source: LastCommit, rows: int) -> dict[int, SavedState]:
    try:
        return {at: read_state(source.store, each) for at, each in source.root.pasts.items() if at <= rows}
    except DamageError:
        warn("the saved training data are damaged, so the copy will not notice a revision of those alone.")
        return {}
