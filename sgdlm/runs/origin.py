"""The whole run behind a Dataset, which may be a selection from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TypeAlias

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.inputs.status import Status
from sgdlm.runs.migration import open_any_format, same_settings
from sgdlm.store.damage import DamageError
from sgdlm.store.metadata import read_node
from sgdlm.store.reader import CHECKED
from sgdlm.store.root import STATE_GROUP, StorePath, local_path
from sgdlm.store.states import SavedState

Forecasts: TypeAlias = xr.Dataset | str | PathLike[str]

# A Dataset's encoding survives selections, and is not saved with it.
_IN_MEMORY = "sgdlm_run"


@dataclass(frozen=True, eq=False, repr=False)
class WholeRun:
    """All the rows of a run, and its saved states."""

    dataset: xr.Dataset
    state_by: Callable[[int], tuple[int, SavedState]]  # the last saved by that many rows, with its own count

    def __deepcopy__(self, _: object) -> "WholeRun":
        return self

    @staticmethod
    def of_store(path: StorePath) -> "WholeRun":
        commit = open_any_format(path)
        return WholeRun(commit.dataset, commit.state_by)


def _state_by(states: Mapping[int, SavedState], rows: int) -> tuple[int, SavedState]:
    count = max(count for count in states if count <= rows)
    return count, {name: np.array(values) for name, values in states[count].items()}


def with_states(dataset: xr.Dataset, states: Mapping[int, SavedState]) -> xr.Dataset:
    """Attach `states`, by count of rows, to a run without a store, so that it can answer queries."""
    result = dataset.copy()
    result.encoding[_IN_MEMORY] = WholeRun(dataset, partial(_state_by, states))
    return result


def whole_behind(selection: xr.Dataset) -> WholeRun | None:
    """Find the run that a Dataset was selected from. Return None if it is unknown, or has changed."""
    try:
        whole = selection.encoding.get(_IN_MEMORY) or WholeRun.of_store(selection.encoding["source"])
    except DamageError:
        raise
    except (KeyError, InputError):
        return None
    attrs = selection.attrs  # xarray wipes them when it adds a variable. Then the last score must tell.
    same = same_settings(attrs, whole.dataset.attrs) if "settings" in attrs else "log_score" in selection
    return whole if same and _last_rows_agree(selection, whole.dataset) else None


def _last_rows_agree(selection: xr.Dataset, whole: xr.Dataset) -> bool:
    if "time" not in selection.coords or not selection["time"].size:
        return False
    last = selection["time"].values.max()
    if last not in whole["time"].values:
        return False
    own = selection.sel(time=last) if "time" in selection.dims else selection
    return "log_score" not in own or np.array_equal(
        whole["log_score"].sel(time=last), own["log_score"], equal_nan=True
    )


def resumable(forecasts: Forecasts) -> tuple[WholeRun, int]:
    """Return the whole run, and its count of rows up to the last close of `forecasts`."""
    if not isinstance(forecasts, xr.Dataset):
        whole = WholeRun.of_store(forecasts)
        return whole, whole.dataset.sizes["time"]
    if not (found := whole_behind(forecasts)):
        raise InputError(
            "this Dataset has no filter's state behind it: it is a copy, or its store has moved, or been "
            "revised or replaced. Give the store's path, or the Dataset that run gave."
        )
    rows = int(np.searchsorted(found.dataset["time"].values, forecasts["time"].values.max(), side="right"))
    listed = found.dataset["status"][rows - 1].values & Status.NOT_LISTED.value == 0
    if "series" in forecasts.coords and forecasts["series"].size < listed.sum():
        raise InputError(
            "this Dataset is a selection of series, but they are drawn together. Give it with all its "
            "series, and select from the result."
        )
    return found, rows


def _check_source(selection: xr.Dataset) -> None:
    """Refuse a Dataset that xarray opened from damaged chunks, since it reads a missing one as fill."""
    if CHECKED in selection.encoding or "source" not in selection.encoding:
        return
    try:
        commit = open_any_format(selection.encoding["source"])
    except DamageError:
        raise
    except InputError:  # It is a copy, or its store has gone.
        return
    times = commit.dataset["time"].values
    rows = np.flatnonzero(np.isin(times, selection["time"].values if "time" in selection.coords else times))
    if len(rows):
        commit.check_files(list(map(str, selection.data_vars)), range(rows[0], rows[-1] + 1))


def as_dataset(forecasts: Forecasts) -> xr.Dataset:
    """Open a store, or a copy that xarray saved. Return a Dataset as it is."""
    if isinstance(forecasts, xr.Dataset):
        _check_source(forecasts)
        return forecasts
    try:
        return open_any_format(forecasts).dataset
    except InputError:
        node = read_node(path := local_path(forecasts))
        if not node or "settings" not in node.get("attributes", {}) or (path / STATE_GROUP).exists():
            raise
    return xr.open_zarr(path, chunks=None, consolidated=False)
