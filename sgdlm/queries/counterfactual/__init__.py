"""What would have happened to some series without an intervention."""

import json
from collections.abc import Iterable
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field
from threadpoolctl import threadpool_limits

from sgdlm.arguments import checked
from sgdlm.config import Config, Settings, as_config, changed
from sgdlm.errors import InputError, warn
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.inputs.days import Day, as_day
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.pipeline import read_input
from sgdlm.inputs.quotes import Quotes, Source
from sgdlm.inputs.spacing import Spacing
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.queries.counterfactual.effects import Effects
from sgdlm.queries.counterfactual.filtering import ByFilter
from sgdlm.queries.counterfactual.regression import ByRegression
from sgdlm.runs import settings
from sgdlm.values.kinds import Kind, kind_named
from sgdlm.wording import listing

__all__ = ["counterfactual"]

_METHODS: dict[str, type[ByFilter | ByRegression]] = {"filter": ByFilter, "regression": ByRegression}
_MEANINGS = {
    "counterfactual": "quantile of the value without the intervention",
    "effect": "quantile of the observed value less the counterfactual",
    "mean_effect": "quantile of the mean effect over the rows with an observed value",
}


@checked
def counterfactual(
    source: Source,
    treated: str | int | Iterable[str | int],
    start: Day,
    config: Settings | None = None,
    *,
    placebos: Annotated[int, Field(ge=0)] = 20,
) -> xr.Dataset:
    """Estimate an intervention's effect, from how the treated series would have followed the others.

    Parameters
    ----------
    source : path or table
        The data, as for `run`.
    treated : str, int or list of these
        The series that the intervention reached. The model learns nothing from them from `start` on.
    start : date or str
        The first day of the intervention.
    config : Config, dict or path, optional
        The settings, as for `run`.
    placebos : int, default 20
        The most untreated series to analyse as if treated. Their intervals should mostly hold zero.

    Returns
    -------
    xarray.Dataset
        `counterfactual_quantile` (time, series, probability); `effect_quantile`, of `observed` less the
        counterfactual; `mean_effect_quantile`, of its mean over time; and the same with `placebo_`.

    Examples
    --------
    >>> import sgdlm
    >>> levels = {"values": "levels"}
    >>> result = sgdlm.counterfactual("data/sales.csv", "north ices", "2024-07-01", levels, placebos=0)
    >>> low, high = result.mean_effect_quantile.sel(series="north ices", probability=[0.005, 0.995])
    >>> bool(low < 0 < high)  # Nothing was done to these sales.
    True
    """
    config, day = settings.with_files_read(as_config(config)), as_day(start)
    several = treated if isinstance(treated, Iterable) and not isinstance(treated, str) else [treated]
    names = list(dict.fromkeys(map(str, several)))
    _check_settings(config, day)
    end = np.datetime64(config.train_until or day - np.timedelta64(1, "D"))
    config = changed(config, forecast_from=None)
    read, kind = read_input(source, config), kind_named(config.values)
    quotes = read.new
    _check_input(quotes, names, day, end)
    with threadpool_limits(1):
        model = _METHODS[kind.counterfactual](read, config, day, names)
        effects = model.effects()
        fit = [name for name in model.candidates if _has_rows(quotes, name, day, end)]
        fit = fit if len(model.controls) > 1 else []
        others = sorted(np.random.default_rng(config.seed).permutation(sorted(fit))[:placebos].tolist())
        placebo_effects = model.placebos(others) if others else Effects(*(each[:0] for each in effects))
    if placebos and not others:
        warn("there are too few untreated series for placebos.")
    result = _as_dataset(
        quotes, kind, day, {"series": (names, effects), "placebo": (others, placebo_effects)}
    )
    return result.assign_attrs(controls=json.dumps(sorted(model.controls), ensure_ascii=False))


def _check_settings(config: Config, start: np.datetime64) -> None:
    for name in ("aggregates", "evolution", "tune_until"):
        if getattr(config, name):
            raise InputError(f"a counterfactual cannot use the setting {name}. Leave it out.")
    if config.train_until and np.datetime64(config.train_until) >= start:
        raise InputError(f"train_until {config.train_until} is not before the start, {start}. Leave it out.")


def _check_input(quotes: Quotes, names: list[str], start: np.datetime64, end: np.datetime64) -> None:
    series, times = quotes.observed["series"].values.tolist(), quotes.observed["time"].values
    if not names:
        raise InputError("no series is treated. Name at least one.")
    if unknown := [name for name in names if name not in series]:
        raise InputError(f"treated: {listing(unknown)} is not among the input's series, {listing(series)}.")
    if len(names) == len(series):
        raise InputError("every series is treated, so none is left to compare with. Add untreated series.")
    if not len(times) or start > times[-1]:
        raise InputError(f"the input has no row from {start} on. Give an earlier start.")
    if short := [name for name in names if not _has_rows(quotes, name, start, end)]:
        raise InputError(
            f"treated: {listing(short)} must have {MIN_TRAINING_DAYS} values up to "
            f"{end}, and one from {start} on. "
            f"The input runs from {day_of(times[0])} to {day_of(times[-1])}."
        )


def _has_rows(quotes: Quotes, name: str, start: np.datetime64, end: np.datetime64) -> bool:
    """Tell whether a series has enough values up to the training rows' `end`, and one from `start` on."""
    times = quotes.observed.sel(series=name).dropna("time")["time"].values
    return (times <= end).sum() >= MIN_TRAINING_DAYS and times[-1] >= start


def _as_dataset(
    quotes: Quotes, kind: Kind, start: np.datetime64, found: dict[str, tuple[list[str], Effects]]
) -> xr.Dataset:
    table = quotes.observed.sel(series=found["series"][0])
    times, noun = table["time"].values, kind.wording.noun
    later = times >= start
    variables: dict[str, tuple[tuple[str, ...], np.ndarray, str]] = {
        "observed": (("time", "series"), table.values[later], f"observed {noun}"),
        "past_observed": (("past_time", "series"), table.values[~later], f"observed {noun} before the start"),
    }
    for dim, (_, effects) in found.items():
        for name, values in effects._asdict().items():
            dims = (dim, "probability") if values.ndim == 2 else ("time", dim, "probability")
            label = "placebo_" * (dim == "placebo") + name + "_quantile"
            variables[label] = dims, np.moveaxis(values, 0, -2), _MEANINGS[name].replace("value", noun)
    coords = {"time": times[later], "past_time": times[~later], "probability": list(PROBABILITIES)}
    coords |= {dim: np.array(names, dtype=object) for dim, (names, _) in found.items()}
    attrs = {"start": str(start), "spacing": Spacing.of(times).name, **kind.attributes}
    return xr.Dataset(
        {name: (dims, values, {"long_name": text}) for name, (dims, values, text) in variables.items()},
        coords,
        attrs,
    )
