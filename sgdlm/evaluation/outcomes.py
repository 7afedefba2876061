"""Matching a store's forecasts with what happened.

A row holds the forecasts issued at its close and the scores of the row before. So an outcome in row t
meets the h-step quantiles of row t − h, the weights of row t − 1, and the log score of row t itself.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sgdlm.errors import InputError
from sgdlm.evaluation import level_scores
from sgdlm.evaluation.selections import has_all_series, scorable
from sgdlm.forecasts.probabilities import LEVELS, LOWER_ENDS, PROBABILITIES, UPPER_ENDS
from sgdlm.inputs.days import Day, as_day
from sgdlm.inputs.spacing import Spacing, row_name, rows_a_year
from sgdlm.inputs.status import Status
from sgdlm.runs.origin import Forecasts
from sgdlm.values.kinds import kind_of

_Judged = tuple[int, NDArray, dict[str, NDArray]]  # a horizon's index, the outcomes' rows, and counts by cell

_SLAB_DAYS = 64
_BINS = 20
_NEEDED = (
    *("observed", "status", "forecast_quantile", "pit"),
    *("market_pit", "log_score", "observed_count"),
)
# By a variable that only some kinds of store have, all that its scores need.
_NEEDED_WITH = {
    "min_variance_weight": ("min_variance_weight",),
    "naive_forecast": ("naive_forecast", "naive_error", "target_time"),
    "sum_quantile": ("forecast_sd", "sum_quantile", "total_count"),
}
_JOINT = ("log_score", "observed_count", "market_pit", "min_variance_return")
_COUNTS = {
    "outcomes": ("horizon",),
    "inside": ("horizon", "level"),
    "total_loss": ("horizon",),
    "pits": ("bin",),
}


def tally(store: xr.Dataset, start: Day | None, until: Day | None) -> tuple[xr.Dataset, xr.Dataset]:
    """Sum the counts over series for each scored day, with its joint scores; and over days by series.

    `store` is what `scorable` gives.
    """
    kind = kind_of(store)
    needed = [
        *_NEEDED,
        *(name for key, names in _NEEDED_WITH.items() if key in kind.variables for name in names),
    ]
    if missing := [name for name in needed if name not in store]:
        raise InputError(f"the forecasts have no {missing[0]!r}. Pass a store, or the result of sgdlm.run.")
    for dim in ("time", "series", "horizon", "probability", *["portfolio"] * ("sum_quantile" in needed)):
        if dim not in store.dims:
            raise InputError(
                f"the forecasts have lost their {dim} dimension. Select with a list, or a slice."
            )
    spacing = Spacing.of(store["time"].values).name
    store = store[needed].isel(time=_rows(store, start, until))
    observed = _real_outcomes(store, start)
    by_day, by_series = _blank(store, "time"), _blank(store, "series")
    for index, due, counts in _judged_days(store, observed, kind.matched_by_date):
        for name, cells in counts.items():
            np.add.at(by_day[name].values[:, index], due, cells.sum(axis=1))
            by_series[name].values[:, index] += cells.sum(axis=0)
    pit = store["pit"].values
    day, series = np.nonzero(np.isfinite(pit + observed))
    bins = np.minimum((pit[day, series] * _BINS).astype(int), _BINS - 1)
    np.add.at(by_day["pits"].values, (day, bins), 1)
    np.add.at(by_series["pits"].values, (series, bins), 1)
    outcomes = by_day["outcomes"].values
    scored = (
        outcomes.any(axis=1) if kind.matched_by_date else outcomes[:, store["horizon"].values.argmin()] > 0
    )
    if not scored.any():
        row = row_name({"spacing": spacing} | store.attrs)
        raise InputError(
            f"no {row} from {start or 'the start'} to {until or 'the end'} has a forecast and its outcome. "
            f"Widen the dates, or add later {row}s to the store."
        )
    by_day = by_day.assign(_joint_scores(store, observed)).isel(time=scored)
    first, last = np.flatnonzero(scored)[[0, -1]]
    yearly = rows_a_year(store["time"].values[first : last + 1], store.attrs.get("spacing", spacing))
    return by_day.assign_attrs(rows_a_year=yearly), by_series


def _judged_days(store: xr.Dataset, observed: NDArray, by_date: bool) -> Iterator[_Judged]:
    """Judge each horizon's quantiles, a slab of issuing days at a time."""
    horizons, scaled = store["horizon"].values, "naive_error" in store
    # The quantiles are of one day's move.
    observed = np.where(store["status"].values & Status.SPANS_GAP.value, np.nan, observed)
    outcome_rows = (
        level_scores.outcome_rows(store) if by_date else np.arange(len(observed))[:, None] + horizons
    )
    scale = level_scores.scales_of(store) if scaled else None
    forecasts = store[["forecast_quantile", *(["naive_forecast", "naive_error"] if scaled else [])]]
    for first in range(0, len(observed), _SLAB_DAYS):
        slab = forecasts.isel(time=slice(first, first + _SLAB_DAYS)).load()
        for index, horizon in enumerate(horizons):
            rows = outcome_rows[first : first + _SLAB_DAYS, index]
            came = (rows >= 0) & (rows < len(observed))
            issued, due = slab.isel(time=came, horizon=index), rows[came]
            quantiles, outcomes = issued["forecast_quantile"].values, observed[due]
            if not by_date:  # If a series trades when forecast to be closed, that was for another day.
                outcomes = np.where(quantiles[..., 0] == quantiles[..., -1], np.nan, outcomes)
            counts = _judged(quantiles, outcomes)
            if scale is not None:
                cycles = -(-horizon // level_scores.cycle_of(store))
                counts |= level_scores.judged_by_scale(issued, outcomes, scale, cycles)
            yield index, due, counts


def daily_scores(forecasts: Forecasts, start: Day | None = None, until: Day | None = None) -> xr.Dataset:
    """Return each scored day's log_score, observed_count, market_pit, min_variance_return and pinball_loss.

    That loss is of the nearest horizon and of the series given, which its attributes name.
    """
    daily, by_series = tally(scorable(forecasts), start, until)
    horizon = daily["horizon"].values.min()
    loss = (daily["total_loss"] / daily["outcomes"]).sel(horizon=horizon, drop=True)
    joint = daily[[name for name in _JOINT if name in daily]]
    return joint.assign(
        pinball_loss=loss.assign_attrs(horizon=horizon, series=set(by_series["series"].values))
    )


def outcome_days(store: xr.Dataset, start: Day | None, until: Day | None) -> np.ndarray:
    """Return the days with a one-day outcome. A portfolio may have a figure for one, though no series has."""
    store = store.isel(time=_rows(store, start, until))
    one_day = np.isfinite(_real_outcomes(store, start)) & (
        store["status"].values & Status.SPANS_GAP.value == 0
    )
    return store["time"].values[one_day.any(axis=1)]


def _rows(store: xr.Dataset, start: Day | None, until: Day | None) -> slice:
    """Select the rows dated `start` to `until`, and those before them whose forecasts reach that far."""
    days = store["time"].values.astype("datetime64[D]")
    first = 0 if start is None else np.searchsorted(days, as_day(start))
    stop = len(days) if until is None else np.searchsorted(days, as_day(until), side="right")
    return slice(max(first - store["horizon"].values.max(), 0), stop)


def _real_outcomes(store: xr.Dataset, start: Day | None) -> NDArray:
    """Return the observations (time, series) that are scored, with NaN for the rest."""
    unscored = kind_of(store).unscored.value
    # Where some flags are not scored, nor is a day whose log score counts no series.
    days = (store["observed_count"].values > 0) | (not unscored)
    if start is not None:
        days &= store["time"].values >= as_day(start)
    real = store["status"].values & unscored == 0
    return np.where(real & days[:, None], store["observed"].values, np.nan)


def _blank(store: xr.Dataset, along: str) -> xr.Dataset:
    coords = {
        along: store[along].values,
        "horizon": store["horizon"].values,
        "level": np.array(LEVELS),
        "bin": (np.arange(_BINS) + 0.5) / _BINS,
    }
    counts = _COUNTS | dict.fromkeys(level_scores.COUNTS if "naive_error" in store else (), ("horizon",))
    layout = {name: (along, *dims) for name, dims in counts.items()}
    zeros = {name: (dims, np.zeros([len(coords[dim]) for dim in dims])) for name, dims in layout.items()}
    return xr.Dataset(zeros, coords)


def _judged(quantiles: NDArray, observed: NDArray) -> dict[str, NDArray]:
    """Count and score each cell (time, series), from its quantiles (time, series, probability)."""
    excess = observed[..., None] - quantiles
    loss = excess @ np.array(PROBABILITIES) - np.minimum(excess, 0).sum(axis=-1)
    return {
        "outcomes": np.isfinite(loss),
        "inside": (excess[..., LOWER_ENDS] >= 0) & (excess[..., UPPER_ENDS] <= 0),
        "total_loss": np.nan_to_num(loss) / len(PROBABILITIES),
    }


def _joint_scores(store: xr.Dataset, observed: NDArray) -> dict[str, xr.Variable | xr.DataArray]:
    kept: dict[str, xr.Variable | xr.DataArray] = {name: store[name].variable.load() for name in _JOINT[:-1]}
    if not (whole := has_all_series(store)):
        kept |= {name: xr.full_like(kept[name], np.nan) for name in ("log_score", "market_pit")}
    if "sum_quantile" in store:
        return kept | {"sum_inside": level_scores.sums_inside(store, observed)}
    # A series that did not trade adds nothing; a day without weights has no return.
    gains = (store["min_variance_weight"].shift(time=1) * observed).sum("series", min_count=1)
    return kept | {"min_variance_return": gains.where(whole).variable}
