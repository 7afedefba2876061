"""Inference on parameters. `build(**parameters)` gives the model, so a model's class will do.

Work is shared over `threads`, or over a Dask `client`. Results do not depend on either.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.filter import observations
from sgdlm.smc.filtering.model import Model
from sgdlm.smc.filtering.results import labelled, stack, with_times
from sgdlm.smc.inference.chain import Sampler, log_likelihood
from sgdlm.smc.inference.priors import Coordinates, Prior
from sgdlm.smc.resampling.resample import thread_count, whole_number

if TYPE_CHECKING:
    from distributed import Client


def spread(
    work: Callable[[Any], Any], items: Sequence[Any], threads: int | None, client: "Client | None"
) -> list[Any]:
    if client is not None:
        return client.gather(client.map(work, list(items), pure=False))
    threads = thread_count(threads)
    if threads == 1 or len(items) == 1:
        return [work(item) for item in items]
    # Not the engines' shared pool: these tasks are long, and resampling inside them may need that pool.
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@checked
def pmmh(
    build: Callable[..., Model],
    y: ArrayLike,
    prior: Prior | Mapping[str, Any],
    *,
    start: Mapping[str, ArrayLike] | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    paths: bool = False,
    particles: int = 500,
    seed: int = 0,
    ess_threshold: float = 0.5,
    resampling: str = "systematic",
    threads: int | None = None,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Posterior draws (chain, draw) of the parameters, and with `paths` of the monitored states too.

    `prior` is a `Prior`, or maps names to frozen SciPy distributions, whose medians are the default start.
    Proposals adapt during the warm-up only. `log_likelihood` and `accepted` come as coordinates, so that
    ArviZ does not take them for parameters.
    """
    for name, count, lowest in (("draws", draws, 1), ("warmup", warmup, 0), ("chains", chains, 1)):
        whole_number(name, count, lowest, 10**8)
    prior, start = _joint(prior, dict(start or {}))
    if not (start or paths):
        raise InputError("there is no parameter to sample. Name them in `prior` and `start`.")
    settings, coordinates = (
        Settings(particles, seed, ess_threshold, resampling),
        Coordinates(prior.bounds, start),
    )
    sampler = Sampler(build, observations(y), prior, coordinates, settings, warmup, draws, paths)
    values, states, statistics = map(
        stack, zip(*spread(sampler.run, range(chains), threads, client), strict=True)
    )
    if shared := set(values) & set(states):
        raise InputError(f"{shared.pop()} names both a parameter and a monitored state. Rename one.")
    results = labelled(values, "chain", "draw")
    if paths:
        results = with_times(results.assign(labelled(states, "chain", "draw", "time")), y)
    results = results.assign_coords(labelled(statistics, "chain", "draw").data_vars)
    return results.assign_coords(chain=np.arange(chains), draw=np.arange(draws))


def _joint(prior: Prior | Mapping[str, Any], start: dict[str, Any]) -> tuple[Prior, dict[str, Any]]:
    if isinstance(prior, Prior):
        return prior, start
    if unknown := set(start) - set(prior):
        raise InputError(f"{unknown.pop()} has a start but no prior. Add it to `prior`.")
    return Prior.independent(prior), {name: law.median() for name, law in prior.items()} | start


@checked
def pimh(model: Model, y: ArrayLike, *, warmup: int = 20, **options: Any) -> xr.Dataset:
    """Draws (chain, draw, time) of whole paths, by PMMH with no parameter to move. Options are `pmmh`'s."""
    return pmmh(lambda: model, y, {}, paths=True, warmup=warmup, **options)


@checked
def likelihood_scan(
    build: Callable[..., Model],
    y: ArrayLike,
    grid: Mapping[str, ArrayLike],
    *,
    particles: int = 4000,
    seed: int = 0,
    ess_threshold: float = 0.5,
    resampling: str = "systematic",
    threads: int | None = None,
    client: "Client | None" = None,
) -> xr.Dataset:
    """`log_likelihood` at every combination of the grid's values, all from the same random numbers."""
    axes = {name: np.asarray(values) for name, values in grid.items()}
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise InputError("the grid is empty or has an axis that is no list. Give {name: [values], ...}.")
    points = [dict(zip(axes, each, strict=True)) for each in product(*(a.tolist() for a in axes.values()))]
    work = partial(_at_point, build, observations(y), Settings(particles, seed, ess_threshold, resampling))
    surface = np.reshape(spread(work, points, threads, client), [len(axis) for axis in axes.values()])
    return xr.Dataset({"log_likelihood": (tuple(axes), surface)}, coords=axes)


def _at_point(build: Callable[..., Model], y: Any, settings: Settings, point: dict[str, Any]) -> float:
    return log_likelihood(build(**point), y, settings)
