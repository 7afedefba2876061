"""Fit stochastic volatility to each series by PMMH, then filter it at the posterior median."""

import zlib
from contextlib import nullcontext
from functools import partial
from itertools import chain

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError, warn
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.filter import particle_filter
from sgdlm.smc.filtering.models import StochasticVolatility
from sgdlm.smc.inference.diagnostics import HIGHEST_R_HAT, LOWEST_ESS, worst
from sgdlm.smc.inference.likelihood import ModelLikelihood
from sgdlm.smc.inference.posterior import Effort, draw_posterior
from sgdlm.smc.inference.priors import joint_prior, volatility_prior
from sgdlm.smc.inference.target import Target, run_tasks
from sgdlm.wording import listing

_FEWEST_RETURNS = 30
_MEANINGS = {
    "mu": "long-run mean of the log variance",
    "phi": "persistence of the log variance",
    "sigma": "standard deviation of the log variance's shocks",
    "acceptance": "share of proposals accepted",
    "r_hat": "highest R-hat of the parameters",
    "chain_ess": "lowest effective sample size of the parameters' draws",
    "mean_return": "mean log-return, removed before fitting",
    "log_likelihood": "log-likelihood at the posterior median",
    "log_predictive": "one-step log predictive density",
    "ess": "effective sample size",
    "log_variance_mean": "filtered mean of the log variance",
    "log_variance_variance": "filtered variance of the log variance",
    "volatility_mean": "filtered mean of the log-return's standard deviation",
    "volatility_variance": "filtered variance of the log-return's standard deviation",
}


def fit_volatility(returns: xr.DataArray, effort: Effort, config: Config) -> xr.Dataset:
    """Fit each series, independently of the others. `config` gives the seed and the hardware."""
    usable = (returns.count("time") >= _FEWEST_RETURNS) & (returns.max("time") > returns.min("time"))
    if not usable.any():
        raise InputError(f"no series has {_FEWEST_RETURNS} returns that vary. Supply more history.")
    _warn(~usable, f"left out, without {_FEWEST_RETURNS} returns that vary")
    series = [returns.isel(series=place) for place in np.flatnonzero(usable)]
    from sgdlm.engines.cluster.connection import connect

    with connect(config) if config.workers or config.scheduler else nullcontext() as client:
        fits = run_tasks(partial(_fit_series, effort, config.seed), series, config.threads, client)
    datasets, problems = zip(*fits, strict=True)
    results = xr.concat(datasets, returns["series"][usable], join="outer").reindex(time=returns["time"])
    for problem in dict.fromkeys(chain(*problems)):
        _warn(results["r_hat"].copy(data=[problem in own for own in problems]), problem.rstrip("."))
    poor = (results["r_hat"] > HIGHEST_R_HAT) | (results["chain_ess"] < LOWEST_ESS / 2)
    _warn(poor, "the parameters' draws cannot be trusted yet; raise --draws, --warmup or --particles")
    for name, meaning in _MEANINGS.items():
        results[name].attrs["long_name"] = meaning
    return results.transpose("chain", "draw", "time", "series").assign_attrs(
        effort._asdict(), seed=config.seed
    )


def _warn(flagged: xr.DataArray, problem: str) -> None:
    if names := flagged["series"].values[flagged.values].tolist():
        warn(f"{listing(names)}: {problem}.")


def _fit_series(effort: Effort, seed: int, returns: xr.DataArray) -> tuple[xr.Dataset, list[str]]:
    seed = zlib.crc32(str(returns["series"].item()).encode(), seed)
    seen = np.flatnonzero(returns.notnull())
    mean = returns.mean().item()
    y = returns[seen[0] : seen[-1] + 1] - mean
    prior = volatility_prior(y.var().item())
    joint, start = joint_prior(prior, {"phi": 0.95, "sigma": 0.2})
    likelihood = ModelLikelihood(StochasticVolatility, y)
    settings = Settings(effort.particles or likelihood.fewest_particles, seed, 0.5, "systematic")
    target = Target(joint, start, likelihood, settings, 1, None)
    draws, problems, _ = draw_posterior(target, effort)  # Mixing is judged for all series together.
    r_hats, sizes = zip(*(worst(draws, name) for name in prior), strict=True)
    model = StochasticVolatility(**{name: draws[name].median().item() for name in prior})
    filtered = particle_filter(model, y, particles=max(settings.particles, 4000), seed=seed)
    results = filtered.drop_vars("resampled").assign(draws.reset_coords(drop=True))
    accepted = draws["accepted"].values.mean()
    results = results.assign(acceptance=accepted, r_hat=max(r_hats), chain_ess=min(sizes), mean_return=mean)
    return results, problems
