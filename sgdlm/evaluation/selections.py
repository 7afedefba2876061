"""A selection from a store, made fit to score: what it leaves out must not spoil the rest."""

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.inputs.spacing import Spacing
from sgdlm.inputs.status import Status
from sgdlm.runs.origin import Forecasts, as_dataset, whole_behind
from sgdlm.store.schema import VARIABLES
from sgdlm.values.kinds import kind_of

_MOST_MISSED = 0.2  # of the rows, whose next is not the one that was forecast. Holidays make some.


def with_dimensions(forecasts: xr.Dataset) -> xr.Dataset:
    """Restore the dimensions that selecting a single label took away."""
    lost = [str(name) for name, labels in forecasts.coords.items() if not labels.ndim]
    restored = {
        name: forecasts[name].variable.set_dims(dims)
        for name in forecasts.data_vars
        if name in VARIABLES
        and set(dims := VARIABLES[str(name)].dims) <= {*forecasts[name].dims, *lost}
        and dims != forecasts[name].dims
    }
    if not restored:
        return forecasts
    used = {dim for each in restored.values() for dim in each.dims}
    labels = {name: forecasts[name].values[None] for name in lost if name in used}
    return forecasts.drop_vars(list(labels)).assign(restored).assign_coords(labels)


def scorable(forecasts: Forecasts) -> xr.Dataset:
    """Fill in the rows between a selection's first and last, since each outcome needs the rows before it."""
    store = with_dimensions(as_dataset(forecasts))
    if "time" not in store.indexes or "status" not in store:
        return store
    if store["status"].dtype.kind == "f":
        raise InputError(
            "the forecasts have been masked. Select days and series with `sel` or `isel`, not `where`."
        )
    if "probability" in store.indexes and tuple(store["probability"].values) != PROBABILITIES:
        raise InputError(
            "scores need the quantiles at all their probabilities. Leave that dimension as it is."
        )
    if any(not store.indexes[dim].is_unique for dim in store.indexes if dim != "node"):
        raise InputError("the selection has a day, a series or a horizon twice. Select each once.")
    store = store if store.indexes["time"].is_monotonic_increasing else store.sortby("time")
    if not isinstance(forecasts, xr.Dataset) or not (whole := whole_behind(store)):
        _check_unbroken(store)
        return store
    times = store["time"].values
    labels = {
        dim: store[dim].values for dim in store.indexes if dim != "time" and dim in whole.dataset.indexes
    }
    rows = whole.dataset.sel(time=slice(times[0], times[-1]))
    if rows.sizes["time"] == len(times):
        return store
    try:
        rows = rows.sel(labels)
    except KeyError:
        raise InputError(
            "some days are left out, and some labels are no longer the store's. Keep all days."
        ) from None
    chosen = rows["time"].isin(times)
    return rows.assign(
        observed=rows["observed"].where(chosen), observed_count=rows["observed_count"].where(chosen, 0)
    )


def _check_unbroken(store: xr.Dataset) -> None:
    """Refuse a copy whose dates show that rows were left out."""
    times = store["time"].values
    if len(times) < 2 or kind_of(store).matched_by_date:
        return
    dated = "target_time" in store and 1 in store["horizon"]
    if dated and store["target_time"].sel(horizon=1).notnull().all():
        due = store["target_time"].sel(horizon=1).values[:-1]
        missed = (times[1:] - due > (due - times[:-1]) / 2).sum()
        broken = missed > max(_MOST_MISSED * len(due), 3) and store.attrs.get("spacing") != "irregular"
    else:
        found = Spacing.of(times).name
        broken = found != store.attrs.get("spacing", found) and len(times) > 5
    if broken and not whole_behind(store):
        raise InputError(
            "days have been left out of this copy, so its outcomes cannot be matched with their forecasts. "
            "Select them from the store itself, or from the Dataset that run gave."
        )


def has_all_series(store: xr.Dataset) -> bool:
    """Tell whether the joint scores are of these series, and of no others."""
    counts = store["observed_count"].values
    if "format_version" not in store.attrs:  # Made by hand, so its counts may follow other rules.
        return bool(counts.max(initial=0) <= store.sizes["series"])
    unscored = store["status"].values & (Status.WARMING_UP | Status.NOT_LISTED).value != 0
    return bool(((np.isfinite(store["observed"].values) & ~unscored).sum(axis=1) >= counts).all())
