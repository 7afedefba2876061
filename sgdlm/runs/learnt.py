"""All the observations that a store has learnt from: its rows, its training data and its newcomers' pasts."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sgdlm.inputs.panel import Panel
from sgdlm.inputs.revisions.overlap import Known
from sgdlm.inputs.status import Status
from sgdlm.store.reader import LastCommit
from sgdlm.store.states import SavedState, read_state

_ROWS_BEFORE = 20  # an input's first, which show what its first values follow


def as_saved(past: Panel, series: Sequence[str]) -> SavedState:
    """Prepare days that no row will hold. Series go by their place among `series`, which outlasts a name."""
    places = {name: place for place, name in enumerate(series)}
    return {
        "time": past.times,
        "places": np.array([places[name] for name in past.series], np.int64),
        "observed": past.observed,
        "predicted": np.array(np.count_nonzero(~np.isnan(past.predictors).all(axis=(1, 2)))),
    }


def saved_training(commit: LastCommit) -> SavedState | None:
    """Read the training data, unless an earlier release began the store."""
    return read_state(commit.store, commit.root.pasts[0]) if 0 in commit.root.pasts else None


def known_since(commit: LastCommit, rows: xr.Dataset, since: np.datetime64 | None = None) -> Known:
    """Gather the days from a little before `since`, or all. `rows` are the store's, under tonight's names."""
    times, series = rows["time"].values, rows["series"].values
    first = 0 if since is None else max(min(int(np.searchsorted(times, since)), len(times)) - _ROWS_BEFORE, 0)
    pasts = [
        read_state(commit.store, digest)
        for count, digest in sorted(commit.root.pasts.items())
        if count > first or not first
    ]
    days = np.unique(np.concatenate([times[first:], *(past["time"] for past in pasts)]))
    table = np.full((len(days), len(series)), np.nan)
    table[np.searchsorted(days, times[first:])] = rows["observed"][first:].values
    for past in pasts:
        listed = past["places"] < len(series)
        table[np.ix_(np.searchsorted(days, past["time"]), past["places"][listed])] = past["observed"][
            :, listed
        ]

    complete = 0 in commit.root.pasts
    start = int(np.searchsorted(days, times[first])) if first or not complete else 0
    begun = ~np.isnan(table[:start]).all(axis=0)
    if first or not complete:
        begun |= rows["status"][max(first - 1, 0)].values & Status.NOT_LISTED.value == 0
    return Known(xr.DataArray(table[start:], {"time": days[start:], "series": series}), begun, complete)
