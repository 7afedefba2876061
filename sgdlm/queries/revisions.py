"""What a store's revisions changed, and the rows as they were before."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import NonNegativeInt

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.inputs.days import Day, as_day
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.renames import name_after
from sgdlm.runs.migration import open_any_format
from sgdlm.store.root import StorePath
from sgdlm.store.schema import VARIABLES
from sgdlm.store.states import read_state
from sgdlm.store.vintages import issued_rows, issued_variables

_COLUMNS = {
    "revision": "int64",
    "made": "datetime64[ns, UTC]",
    "time": "datetime64[ns]",
    "series": "object",
    "old": "float64",
    "new": "float64",
}


@checked
def revisions(store: StorePath) -> pd.DataFrame:
    """List the past values that later inputs have changed.

    Parameters
    ----------
    store : path
        The store that `sgdlm.run` keeps.

    Returns
    -------
    pandas.DataFrame
        One row for each change, oldest first. `revision` counts the runs that revised the store, from 1, and
        `made` is when. `time` and `series` say which observation changed, from `old` to `new`. Those are
        log-returns or levels, and NaN where there was none.

    Examples
    --------
    >>> import pandas as pd, sgdlm
    >>> prices = pd.read_csv("data/sample.csv", index_col=0, parse_dates=True)
    >>> _ = sgdlm.run(prices, "revised.zarr", {"values": "prices", "train_until": "2021-07-01"})
    >>> prices.iloc[-1, 0] *= 1.01
    >>> _ = sgdlm.run(prices, "revised.zarr", {"values": "prices"})
    >>> changes = sgdlm.revisions("revised.zarr")
    >>> (changes.new - changes.old).round(3).tolist()
    [0.01]
    """
    commit, tables = open_any_format(store), []
    for number, revision in enumerate(commit.root.revisions, start=1):
        saved = read_state(commit.store, revision.changes)
        series = _present_names(saved["series"].tolist(), saved["events"].item(), commit.attrs)
        columns = {"revision": number, "made": pd.Timestamp(revision.made), "series": series}
        table = pd.DataFrame(columns | {name: saved[name] for name in ("time", "old", "new")})
        tables.append(table[table["time"] <= revision.last_day])
    whole = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=list(_COLUMNS))
    return whole[list(_COLUMNS)].astype(_COLUMNS)


@checked
def as_issued(
    store: StorePath, start: Day | None = None, end: Day | None = None, *, after_revision: NonNegativeInt = 0
) -> xr.Dataset:
    """Read a store's rows as they were first issued, before any revision.

    Parameters
    ----------
    store : path
        The store that `sgdlm.run` keeps.
    start, end : date, optional
        The first and the last day to read. The default is all, which are loaded into memory.
    after_revision : int, default 0
        Pass over what the first so many revisions replaced. A run that revises the store without adding a day
        issues its last row again, and this reads that issue.

    Returns
    -------
    xarray.Dataset
        The store's variables but for `coefficient`, `parent` and `recoupling`, under the series' present
        names. A row's `observed` and scores are those of its night too.

    Examples
    --------
    >>> import pandas as pd, sgdlm
    >>> prices = pd.read_csv("data/sample.csv", index_col=0, parse_dates=True)
    >>> first = sgdlm.run(prices, "issued.zarr", {"values": "prices", "train_until": "2021-07-01"}).load()
    >>> prices.iloc[-1, 0] *= 1.01
    >>> _ = sgdlm.run(prices, "issued.zarr", {"values": "prices"})
    >>> sgdlm.as_issued("issued.zarr").forecast_sd.equals(first.forecast_sd)
    True
    """
    commit = open_any_format(store)
    if after_revision > (count := len(commit.root.revisions)):
        raise InputError(f"{store} has had {count} revisions, so after_revision cannot be {after_revision}.")
    days = slice(*(None if day is None else str(as_day(day)) for day in (start, end)))
    stored = commit.dataset[issued_variables(commit.dataset)].sel(time=days)
    versions, times = [], np.empty(0, "datetime64[ns]")
    for revision in commit.root.revisions[after_revision:]:
        if (days.start or "") <= revision.last_day and revision.first_day <= (
            days.stop or revision.first_day
        ):
            for rows in issued_rows(commit.store, revision):
                names = _present_names(rows["series"].values.tolist(), rows.attrs["events"], commit.attrs)
                rows = rows.assign_coords(series=np.array(names, dtype=object)).sel(time=days)
                versions.append(rows.drop_sel(time=times, errors="ignore"))
                times = np.append(times, rows["time"].values)
    versions.insert(0, stored.drop_sel(time=times, errors="ignore"))
    series = pd.unique(np.concatenate([each["series"].values for each in versions]))
    fills = {name: VARIABLES[name].fill for name in issued_variables(stored)}
    aligned = [each.reindex(series=series, fill_value=fills) for each in versions]
    return xr.concat(aligned, "time", data_vars="all", join="exact").sortby("time").load().drop_encoding()


def _present_names(names: Sequence[str], events: str, attrs: Mapping[str, Any]) -> list[str]:
    renames = EventLog.of(attrs).renames_since(EventLog.of({"events": events}))
    return [name_after(name, renames) for name in names]
