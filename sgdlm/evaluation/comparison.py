"""Differences between models' scores, with standard errors that allow for dependence over time."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.evaluation.outcomes import daily_scores
from sgdlm.inputs.days import Day
from sgdlm.inputs.spacing import row_name
from sgdlm.model.arrays import Floats
from sgdlm.runs.origin import Forecasts, as_dataset

SCORES = ("log_score", "pinball_loss", "min_variance_volatility")
_PINBALL = SCORES.index("pinball_loss")


def compare(
    stores: Mapping[str, Forecasts], *, reference: str, start: Day | None = None, until: Day | None = None
) -> xr.Dataset:
    """Return each model's `value`, its `difference` from the reference's, and their `standard_error`.

    All are (model, score), over the `days` that every store scored.
    """
    daily = xr.align(*(daily_scores(store, start, until) for store in stores.values()), join="inner")
    base = list(stores).index(reference)
    _check_comparable(dict(zip(stores, daily, strict=True)), reference, stores[reference])
    terms = np.array([_daily_terms(scores) for scores in daily])
    values, dims = terms.mean(axis=-1), ("model", "score")
    days = terms.shape[-1]
    # Score differences persist for months, which the usual handful of lags would miss.
    lags = min(int(1.3 * np.sqrt(days)), days - 1)
    differences, errors = values - values[base], _newey_west_error(terms - terms[base], lags)
    unlike = [not _same_losses(scores, daily[base]) for scores in daily]
    differences[unlike, _PINBALL] = errors[unlike, _PINBALL] = np.nan
    return xr.Dataset(
        {
            "value": (dims, values, {"long_name": "score on the common days"}),
            "difference": (dims, differences, {"long_name": "score less the reference's"}),
            "standard_error": (dims, errors, {"long_name": "Newey–West standard error of the difference"}),
            "days": days,
        },
        {"model": list(stores), "score": list(SCORES)},
        {"reference": reference, "lags": lags},
    )


def _check_comparable(daily: Mapping[str, xr.Dataset], reference: str, store: Forecasts) -> None:
    counts = daily[reference]["observed_count"]
    if len(counts) < 3:
        row = row_name(as_dataset(store).attrs)
        raise InputError(
            f"the stores scored {len(counts)} {row}{'s' * (len(counts) != 1)} in common, and 3 are needed. "
            "Widen the dates."
        )
    for scores in daily.values():
        if len(unequal := counts["time"].values[scores["observed_count"].values != counts.values]):
            raise InputError(
                f"the stores score different numbers of series on {unequal[0].astype('datetime64[D]')}, so "
                "their log scores cannot be compared. Make them from the same input and --train-until."
            )


def _same_losses(daily: xr.Dataset, other: xr.Dataset) -> bool:
    """Tell whether two pinball losses are of one horizon, and of the same series or of all."""
    ours, theirs = daily["pinball_loss"].attrs, other["pinball_loss"].attrs
    # A selection of series has no log score. A whole store may list series that came after the other's end.
    whole = all(each["log_score"].notnull().any() for each in (daily, other))
    return ours["horizon"] == theirs["horizon"] and (whole or ours["series"] == theirs["series"])


def _daily_terms(daily: xr.Dataset) -> Floats:
    """Return terms (SCORES, time) whose means are the scores. The volatility is expanded to first order."""
    if "min_variance_return" not in daily:
        return np.array([daily["log_score"], daily["pinball_loss"], np.full(daily.sizes["time"], np.nan)])
    returns = daily["min_variance_return"].values * np.sqrt(daily.rows_a_year)
    volatility, squares = returns.std(ddof=1), (returns - returns.mean()) ** 2
    expansion = volatility + (squares - squares.mean()) / (2 * volatility)
    return np.array([daily["log_score"].values, daily["pinball_loss"].values, expansion])


def _newey_west_error(series: Floats, lags: int) -> Floats:
    """Estimate the standard error of the mean along the last axis, with Bartlett's weights."""
    centred = series - series.mean(axis=-1, keepdims=True)
    total = np.vecdot(centred, centred)
    for lag in range(1, lags + 1):
        total += 2 * (1 - lag / (lags + 1)) * np.vecdot(centred[..., lag:], centred[..., :-lag])
    return np.sqrt(total) / series.shape[-1]
