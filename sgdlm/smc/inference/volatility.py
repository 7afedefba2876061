"""Fit stochastic volatility to each series by PMMH, then filter it at the posterior median."""

import warnings
import zlib
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import stats

from sgdlm import smc
from sgdlm.config import Config
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.smc.inference.samplers import spread
from sgdlm.wording import listing

_FEWEST_RETURNS = 30
_LOWEST_ACCEPTANCE = 0.05
_MEANINGS = {
    "mu": "long-run mean of the log variance",
    "phi": "persistence of the log variance",
    "sigma": "standard deviation of the log variance's shocks",
    "acceptance": "share of proposals accepted",
    "mean_return": "mean log-return, removed before fitting",
    "log_likelihood": "log-likelihood at the posterior median",
    "log_predictive": "one-step log predictive density",
    "ess": "effective sample size",
    "log_variance_mean": "filtered mean of the log variance",
    "log_variance_variance": "filtered variance of the log variance",
    "volatility_mean": "filtered mean of the log-return's standard deviation",
    "volatility_variance": "filtered variance of the log-return's standard deviation",
}


@dataclass(frozen=True)
class Effort:
    particles: int
    draws: int
    warmup: int
    chains: int


def fit_volatility(returns: xr.DataArray, effort: Effort, config: Config) -> xr.Dataset:
    """`config` gives the seed and the hardware. A series' results do not depend on the other series."""
    usable = (returns.count("time") >= _FEWEST_RETURNS) & (returns.max("time") > returns.min("time"))
    if not usable.any():
        raise InputError(f"no series has {_FEWEST_RETURNS} returns that vary. Supply more history.")
    _warn(~usable, f"left out, without {_FEWEST_RETURNS} returns that vary")
    series = [returns.isel(series=place) for place in np.flatnonzero(usable)]
    from sgdlm.engines.cluster.connection import connect

    with connect(config) if config.workers or config.scheduler else nullcontext() as client:
        fits = spread(partial(_fit_series, effort, config.seed), series, config.threads, client)
    results = xr.concat(fits, returns["series"][usable], join="outer").reindex(time=returns["time"])
    _warn(results["acceptance"] < _LOWEST_ACCEPTANCE, "the chains barely moved; raise --particles")
    for name, meaning in _MEANINGS.items():
        results[name].attrs["long_name"] = meaning
    return results.transpose("chain", "draw", "time", "series").assign_attrs(asdict(effort), seed=config.seed)


def _warn(flagged: xr.DataArray, problem: str) -> None:
    if names := flagged["series"].values[flagged.values].tolist():
        warnings.warn(f"{listing(names)}: {problem}.", SgdlmWarning, stacklevel=3)


def _fit_series(effort: Effort, seed: int, returns: xr.DataArray) -> xr.Dataset:
    seed = zlib.crc32(str(returns["series"].item()).encode(), seed)
    seen = np.flatnonzero(returns.notnull())
    mean = returns.mean().item()
    y = returns[seen[0] : seen[-1] + 1] - mean
    # The priors of phi and sigma are those usual for daily returns; that of mu follows the data's units.
    prior = {
        "mu": stats.norm(np.log(y.var().item()), 3),
        "phi": stats.beta(20, 1.5, loc=-1, scale=2),
        "sigma": stats.halfnorm(),
    }
    start = {"phi": 0.95, "sigma": 0.2}
    draws = smc.pmmh(smc.StochasticVolatility, y, prior, start=start, seed=seed, threads=1, **asdict(effort))
    model = smc.StochasticVolatility(**{name: draws[name].median().item() for name in prior})
    filtered = smc.particle_filter(model, y, particles=max(effort.particles, 4000), seed=seed)
    results = filtered.drop_vars("resampled").assign(draws.reset_coords(drop=True))
    return results.assign(acceptance=draws["accepted"].values.mean(), mean_return=mean)
