"""Inference on parameters. `build(**parameters)` gives the model, so a model's class will do.

Work is shared over `threads`, or over a Dask `client`. Results do not depend on either.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import BeforeValidator

from sgdlm.arguments import Client, Seed, checked
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.model import Model
from sgdlm.smc.inference.chain import first_positions
from sgdlm.smc.inference.coordinates import Coordinates
from sgdlm.smc.inference.likelihood import ChainLikelihood, Likelihood, ModelLikelihood
from sgdlm.smc.inference.posterior import Effort, draw_posterior
from sgdlm.smc.inference.priors import Prior, joint_prior
from sgdlm.smc.inference.target import Target
from sgdlm.smc.inference.tasks import run_tasks
from sgdlm.smc.inputs import (
    Count,
    NamedNumbers,
    Numbers,
    Particles,
    Resampling,
    Share,
    Threads,
    Warmup,
)
from sgdlm.smc.streams import START, generator

# A BUGS model passes a likelihood of its own in place of `build`.
Build = Annotated[
    Callable[..., Model], BeforeValidator(lambda x: x.estimate if isinstance(x, Likelihood) else x)
]


@checked
def pmmh(
    build: Build,
    y: Numbers,
    prior: Prior | Mapping[str, Any],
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
    """Posterior draws (chain, draw) of the parameters, and with `paths` of the monitored states too.

    `prior` is a `Prior`, or maps names to frozen SciPy distributions. The warm-up finds the posterior from
    `start` or the priors' medians, fits the proposal, and chooses `particles` unless they are given. Without
    `draws`, a chain keeps 1,000, from as many moves as it needs. `resume` is an earlier result to add to.

    `log_likelihood`, `accepted`, NAME_r_hat, NAME_ess_bulk and NAME_ess_tail come as coordinates, so that
    ArviZ does not take them for parameters. Poor ones give a warning.
    """
    chains = chains if resume is None else resume.sizes.get("chain", 1)
    start = {} if start is None else dict(start)
    prior, first = joint_prior(prior, start)
    if not (first or paths):
        raise InputError("there is no parameter to sample. Name them in `prior` and `start`.")
    likelihood = build if isinstance(build, ChainLikelihood) else ModelLikelihood(build, y)
    count = likelihood.fewest_particles if particles is None else particles
    settings = Settings(count, seed, ess_threshold, resampling)
    target = Target(prior, Coordinates(prior, first), likelihood, settings, threads, client)
    if start and len(start) == len(first) and not isinstance(build, Likelihood):
        first_positions(target, generator(seed, START), target.coordinates.origin[None], paths=False)
    posterior = draw_posterior(target, Effort(particles, draws, warmup, chains), paths, resume)
    for problem in posterior.problems + posterior.poor_mixing:
        warnings.warn(problem, SgdlmWarning, stacklevel=3)
    return posterior.draws


@checked
def pimh(model: Model, y: Numbers, *, warmup: Warmup = 20, **options: Any) -> xr.Dataset:
    """Draws (chain, draw, time) of whole paths, by PMMH with no parameter to move. Options are `pmmh`'s."""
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
    """`log_likelihood` at every combination of the grid's values, all from the same random numbers."""
    axes = {name: np.asarray(values) for name, values in grid.items()}
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise InputError("the grid is empty or has an axis that is no list. Give {name: [values], ...}.")
    points = [dict(zip(axes, each, strict=True)) for each in product(*(a.tolist() for a in axes.values()))]
    likelihood = build if isinstance(build, Likelihood) else ModelLikelihood(build, y)
    work = partial(likelihood.estimate, settings=Settings(particles, seed, ess_threshold, resampling))
    estimates = run_tasks(work, points, threads, client)
    if faults := [each.fault for each in estimates if each.fault]:
        message = f"at {len(faults):,} of {len(points):,} points, some particles got no weight: {faults[0]}"
        warnings.warn(message, SgdlmWarning, stacklevel=3)
    surface = np.reshape([each.log_likelihood for each in estimates], [len(axis) for axis in axes.values()])
    return xr.Dataset({"log_likelihood": (tuple(axes), surface)}, coords=axes)
