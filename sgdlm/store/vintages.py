"""What a revision replaced: the values that it changed, and the rows that had been issued.

Both are saved as states are, and the commit's record lists them. Rows that an earlier revision wrote were
never issued, except for its last, so a long history that is revised often is kept only once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.errors import warn
from sgdlm.inputs.panel import day_of
from sgdlm.store.damage import DamageError
from sgdlm.store.root import Revision, Root
from sgdlm.store.schema import VARIABLES
from sgdlm.store.states import SavedState, read_state, write_state
from sgdlm.wording import listing

_SLAB_ROWS = 128  # in one file, so that memory does not grow with the revision
_NAMED_CELLS = 8
_OF_THE_FIT = ("coefficient", "parent", "recoupling")
_LABELS = ("time", "series", "horizon", "probability", "portfolio", "holding_period", "predictor")


@dataclass(frozen=True, eq=False)
class Superseded:
    """`rows` are the store's, under tonight's names, of which the first `kept` stay."""

    rows: xr.Dataset
    kept: int
    changes: SavedState  # time, series, old and new: (cells,) each
    events: str  # the attribute that says which renames those names follow


def save_vintage(store: Path, root: Root, superseded: Superseded) -> Revision:
    rows = superseded.rows
    days = np.datetime_as_string(rows["time"].values, "D")
    issued = np.arange(len(days)) >= superseded.kept
    for earlier in root.revisions:
        issued[:-1] &= (days[:-1] < earlier.first_day) | (days[:-1] >= earlier.last_day)
    positions, names = np.flatnonzero(issued), {"events": np.array(superseded.events)}
    slabs = [
        write_state(store, _as_arrays(rows.isel(time=positions[start : start + _SLAB_ROWS])) | names)
        for start in range(0, len(positions), _SLAB_ROWS)
    ]
    made = datetime.now(UTC).isoformat(timespec="seconds")
    first, last = str(days[min(superseded.kept, len(days) - 1)]), str(days[-1])
    return Revision(made, first, last, write_state(store, {**superseded.changes, **names}), slabs)


def issued_rows(store: Path, revision: Revision) -> Iterator[xr.Dataset]:
    """Read the rows that a revision replaced. Their attribute `events` is that of its night."""
    for digest in revision.issued:
        arrays = read_state(store, digest)
        labels = {dim: arrays[dim] for dim in _LABELS if dim in arrays}
        labels = {
            dim: each.astype(object) if each.dtype.kind == "U" else each for dim, each in labels.items()
        }
        variables = {name: (VARIABLES[name].dims, each) for name, each in arrays.items() if name in VARIABLES}
        rows = xr.Dataset(variables, labels, {"events": arrays["events"].item()})
        yield rows.sel(time=slice(None, revision.last_day))


def issued_variables(stored: xr.Dataset) -> list[str]:
    return [str(name) for name in stored.data_vars if name in VARIABLES and name not in _OF_THE_FIT]


def copy_vintages(store: Path, root: Root, copy: Path, last_day: str) -> list[Revision]:
    """Copy the revisions of the days up to `last_day`, but for any that is damaged."""
    copied = []
    for revision in root.revisions:
        try:
            for digest in revision.digests:
                write_state(copy, read_state(store, digest))
        except DamageError:
            warn(f"the copy lacks what the revision of {revision.made} replaced, since that is damaged.")
        else:
            copied.append(revision._replace(last_day=min(revision.last_day, last_day)))
    return copied


def describe_changes(times: np.ndarray, series: np.ndarray, noun: str) -> str:
    """Count the changed cells, and name the latest."""
    named = [
        f"{name} on {day_of(time)}"
        for time, name in zip(times[-_NAMED_CELLS:], series[-_NAMED_CELLS:], strict=True)
    ]
    earlier = f", and others from {day_of(times[0])} on" * (len(times) > _NAMED_CELLS)
    return f"{len(times):,} {noun}{'s' * (len(times) > 1)} ({listing(named[::-1])}{earlier})"


def _as_arrays(rows: xr.Dataset) -> dict[str, np.ndarray]:
    names = [*issued_variables(rows), *(dim for dim in _LABELS if dim in rows.coords)]
    arrays = {name: rows[name].values for name in names}
    return {
        name: np.array(each.tolist()) if each.dtype.kind in "OT" else each for name, each in arrays.items()
    }
