"""The public samplers and the likelihood scan."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import BeforeValidator

from sgdlm.arguments import Client, Seed, checked
from sgdlm.errors import InputError, warn
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.model import Model
from sgdlm.smc.inference.chain import first_positions
from sgdlm.smc.inference.likelihood import Likelihood, ModelLikelihood
from sgdlm.smc.inference.posterior import Effort, draw_posterior
from sgdlm.smc.inference.priors import AnyPrior, joint_prior
from sgdlm.smc.inference.target import Target, run_tasks
from sgdlm.smc.inputs import Count, NamedNumbers, Numbers, Particles, Resampling, Share, Threads, Warmup
from sgdlm.smc.streams import START, generator

# A BUGS model passes a likelihood of its own in place of `build`.
Build = Annotated[
    Callable[..., Model], BeforeValidator(lambda x: x.estimate if isinstance(x, Likelihood) else x)
]


@checked
def pmmh(
    build: Build,
    y: Numbers,
    prior: AnyPrior,
    *,
    start: NamedNumbers | None = None,
    draws: Count | None = None,
    warmup: Warmup = 500,
    chains: Count = 4,
    paths: bool = False,
    particles: Particles | None = None,
    seed: Seed = 0,
    ess_threshold: Share = 0.5,
    resampling: Resampling = "systematic",
    threads: Threads | None = None,
    client: Client | None = None,
    resume: xr.Dataset | None = None,
) -> xr.Dataset:
    """Sample a model's parameters by particle marginal Metropolis-Hastings.

    Parameters
    ----------
    build : callable
        Takes the parameters by name and returns a `Model`. A model's class will do.
    y : array_like (time, ...)
        The observations, NaN where missing.
    prior : mapping or Prior
        A frozen SciPy distribution for each parameter, or a joint prior.
    start : mapping, optional
        Where the search for the posterior begins. The default is each prior's median.
    draws : int, optional
        The draws kept per chain. The default is 1,000, thinned from up to 4,000 if they mix slowly.
    warmup, chains : int, default 500, 4
        The most effort to spend on finding the posterior and fitting a proposal; the number of chains.
    paths : bool, default False
        Keep a path of the monitored states with each draw.
    particles, seed, ess_threshold, resampling : optional
        As for `particle_filter`, but by default the warm-up chooses the number of particles.
    threads, client : int and distributed.Client, optional
        The threads, by default one a core, or a Dask cluster to work on. They change no result.
    resume : xarray.Dataset, optional
        An earlier result, whose chains are continued.

    Returns
    -------
    xarray.Dataset (chain, draw, ...)
        The draws, for ArviZ. `log_likelihood`, `accepted`, NAME_r_hat, NAME_ess_bulk and NAME_ess_tail are
        coordinates. An R-hat above 1.05 or an effective size under 200 gives a warning.

    Examples
    --------
    >>> from scipy import stats
    >>> from sgdlm import smc
    >>> draws = smc.pmmh(lambda m: smc.LocalLevel(1, 0, m, 0), [2], {"m": stats.norm()}, chains=1, warmup=50)
    >>> round(draws.m.mean().item())  # The posterior is N(1, 1/2).
    1
    """
    chains = chains if resume is None else resume.sizes.get("chain", 1)
    start = {} if start is None else dict(start)
    prior, first = joint_prior(prior, start)
    if not (first or paths):
        raise InputError("there is no parameter to sample. Name them in `prior` and `start`.")
    likelihood = build if isinstance(build, Likelihood) else ModelLikelihood(build, y)
    count = likelihood.fewest_particles if particles is None else particles
    settings = Settings(count, seed, ess_threshold, resampling)
    target = Target(prior, first, likelihood, settings, threads, client)
    if start and len(start) == len(first) and not isinstance(build, Likelihood):
        first_positions(target, generator(seed, START), target.coordinates.origin[None], paths=False)
    posterior = draw_posterior(target, Effort(particles, draws, warmup, chains), paths, resume)
    for problem in posterior.problems + posterior.poor_mixing:
        warn(problem)
    return posterior.draws


@checked
def pimh(model: Model, y: Numbers, *, warmup: Warmup = 20, **options: Any) -> xr.Dataset:
    """Draw whole paths of the state, by particle independent Metropolis-Hastings.

    Parameters
    ----------
    model : Model
        The state-space model, with all its parameters known.
    y : array_like (time, ...)
        The observations, NaN where missing.
    warmup : int, default 20
        The moves to discard, of which at most 24 are made.
    **options
        Those of `pmmh`.

    Returns
    -------
    xarray.Dataset (chain, draw, time, ...)
        The monitored states.

    Examples
    --------
    >>> from sgdlm import smc
    >>> smc.pimh(smc.LocalLevel(1, 1), [0, 5], draws=100).level.mean(["chain", "draw"]).values.round()
    array([1., 3.])
    """
    return pmmh(lambda: model, y, {}, paths=True, warmup=warmup, **options)


@checked
def likelihood_scan(
    build: Build,
    y: Numbers,
    grid: NamedNumbers,
    *,
    particles: Particles = 4000,
    seed: Seed = 0,
    ess_threshold: Share = 0.5,
    resampling: Resampling = "systematic",
    threads: Threads | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """Estimate the log-likelihood over a grid of parameters, at every point from the same random numbers.

    Parameters
    ----------
    build : callable
        Takes the parameters by name and returns a `Model`. A model's class will do.
    y : array_like (time, ...)
        The observations, NaN where missing.
    grid : mapping
        A list of values for each parameter. Every combination is tried.
    particles, seed, ess_threshold, resampling : optional
        As for `particle_filter`.
    threads, client : int and distributed.Client, optional
        The threads, by default one a core, or a Dask cluster to work on. They change no result.

    Returns
    -------
    xarray.Dataset
        `log_likelihood`, with a dimension for each parameter.

    Examples
    --------
    >>> from sgdlm import smc
    >>> scan = smc.likelihood_scan(lambda v: smc.LocalLevel(v, 0), [2, -2] * 5, {"v": [1, 4, 16]})
    >>> scan.log_likelihood.idxmax().item()
    4.0
    """
    axes = {name: np.asarray(values) for name, values in grid.items()}
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise InputError("the grid is empty or has an axis that is no list. Give {name: [values], ...}.")
    points = [dict(zip(axes, each, strict=True)) for each in product(*(a.tolist() for a in axes.values()))]
    likelihood = build if isinstance(build, Likelihood) else ModelLikelihood(build, y)
    work = partial(likelihood.estimate, settings=Settings(particles, seed, ess_threshold, resampling))
    estimates = run_tasks(work, points, threads, client)
    if faults := [each.fault for each in estimates if each.fault]:
        warn(f"at {len(faults):,} of {len(points):,} points, some particles got no weight: {faults[0]}")
    surface = np.reshape([each.log_likelihood for each in estimates], [len(axis) for axis in axes.values()])
    return xr.Dataset({"log_likelihood": (tuple(axes), surface)}, coords=axes)
