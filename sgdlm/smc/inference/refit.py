"""New parameters for a running filter, by PMMH on a window of recent observations.

The ready priors follow the window's units and not the present parameters, so refits do not compound.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.filter import Filter
from sgdlm.smc.filtering.model import Model
from sgdlm.smc.filtering.models import LocalLevel, RegimeVolatility, StochasticVolatility
from sgdlm.smc.filtering.results import times_of
from sgdlm.smc.inference.priors import AnyPrior, volatility_prior
from sgdlm.smc.inference.samplers import pmmh
from sgdlm.smc.inputs import Numbers, observations

_FEWEST = 10


class Fit(NamedTuple):
    for_filter: Callable[..., Model]
    for_window: Callable[..., Model]
    y: ArrayLike
    prior: AnyPrior


@checked
def refit(
    running: Filter,
    y: Numbers,
    *,
    build: Callable[..., Model] | None = None,
    prior: AnyPrior | None = None,
    **options: Any,
) -> xr.Dataset:
    """Give a running filter the posterior medians of its parameters, by PMMH. It keeps its particles.

    Parameters
    ----------
    running : Filter
        The filter, whose model is replaced.
    y : array_like (time, ...)
        A window of recent observations.
    build, prior : optional
        As for `pmmh`. Give both, or for a built-in model neither: its prior then follows the scale of `y`.
    **options
        Those of `pmmh`.

    Returns
    -------
    xarray.Dataset
        The draws, as from `pmmh`.

    Examples
    --------
    >>> from sgdlm import smc
    >>> live = smc.Filter(smc.LocalLevel(100, 100))
    >>> draws = smc.refit(live, [1, -1] * 10, chains=1, warmup=100)
    >>> round(live.model.observation_variance)
    1
    """
    if build is None and prior is None:
        fit = _ready(running.model, observations(y))
        if isinstance(y, pd.Series | xr.DataArray):  # The fit may leave out the window's start.
            fit = fit._replace(y=pd.Series(fit.y, times_of(y)[-np.size(fit.y) :]))
    elif build is None or prior is None:
        raise InputError(
            "refit: `build` and `prior` go together. Give both, or for a built-in model neither."
        )
    else:
        fit = Fit(build, build, y, prior)
    draws = pmmh(fit.for_window, fit.y, fit.prior, **options)
    medians = {
        str(name): np.median(values.values, axis=(0, 1))
        for name, values in draws.items()
        if values.dims[:2] == ("chain", "draw") and "time" not in values.dims
    }
    running.set_model(fit.for_filter(**{name: x if x.ndim else x.item() for name, x in medians.items()}))
    return draws


def _ready(model: Model, y: Floats) -> Fit:
    if not isinstance(model, LocalLevel | StochasticVolatility | RegimeVolatility):
        raise InputError(f"refit: {type(model).__name__} has no ready prior. Give `build` and `prior`.")
    seen = np.flatnonzero(~np.isnan(y))
    if y.ndim != 1 or len(seen) < _FEWEST or not np.ptp(y[seen]):
        raise InputError(
            f"refit: y must be one series with {_FEWEST} values that vary. Give a longer window."
        )
    if isinstance(model, StochasticVolatility):
        prior = volatility_prior(float(np.mean(y[seen] ** 2)))
        return Fit(partial(replace, model), partial(replace, model), y, prior)
    # The first value only says where the window starts.
    first, rest = y[seen[0]], y[seen[0] + 1 :]
    move = math.sqrt(np.mean(np.diff(y[seen]) ** 2 / np.diff(seen)))
    if isinstance(model, LocalLevel):
        # A move's variance is the level's and twice the noise's.
        prior = dict.fromkeys(["observation_variance", "level_variance"], stats.lognorm(2, scale=move**2 / 3))
        return Fit(partial(replace, model), partial(_level_after, first), rest, prior)
    opening = replace(
        model,
        initial_price=first,
        initial_price_sd=math.sqrt(model.observation_variance),
        initial_log_volatility=math.log(move),
        initial_log_volatility_sd=1.0,
        calibration=None,
    )
    prior = {
        "drift": stats.t(2, 0, move / 10),  # A window's mean move is mostly noise, unless it is large.
        "mu": stats.norm(math.log(move), 1.5),
        "sigma": stats.halfnorm(0, 0.5),
    }
    return Fit(partial(_with_averages, model), partial(_with_averages, opening), rest, prior)


def _level_after(first: float, observation_variance: float, level_variance: float) -> LocalLevel:
    return LocalLevel(observation_variance, level_variance, first, observation_variance + level_variance)


def _with_averages(model: RegimeVolatility, drift: float, mu: float, sigma: float) -> RegimeVolatility:
    """Set the regimes' averages, keeping their differences in drift and mu, and their ratios in sigma."""
    old_drift, _, old_mu, old_sigma, _ = np.mean(model.regimes, axis=0).tolist()
    regimes = [
        each._replace(
            drift=each.drift - old_drift + drift,
            mu=each.mu - old_mu + mu,
            sigma=each.sigma / old_sigma * sigma if old_sigma else sigma,
        )
        for each in model.regimes
    ]
    return replace(model, regimes=regimes)
