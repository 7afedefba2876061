"""The posterior as a sampler sees it: an unbounded space, in which every height is an estimate."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sgdlm.arguments import Client
from sgdlm.cores import usable_cores
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.inference.coordinates import Coordinates
from sgdlm.smc.inference.likelihood import Estimate, Likelihood
from sgdlm.smc.inference.priors import Prior, Values


class Position(NamedTuple):
    point: Floats
    values: Values
    estimate: Estimate
    log_target: float


class Target:
    """The log posterior in unbounded coordinates. `settings.particles` may change between evaluations."""

    def __init__(
        self,
        prior: Prior,
        start: Values,
        likelihood: Likelihood,
        settings: Settings,
        threads: int | None,
        client: Client | None,
    ) -> None:
        self.coordinates, self.likelihood, self.settings = Coordinates(prior, start), likelihood, settings
        self._prior, self._threads, self._client = prior, threads, client
        # The model travels to the cluster once, and not with every task.
        self._sent = client.submit(lambda: likelihood, pure=False) if client else likelihood
        self.evaluations = 0

    def heights(self, rng: Generator, points: Floats) -> Floats:
        return np.array([each.log_target for each in self.evaluate(rng, points)])

    def evaluate(self, rng: Generator, points: Floats, paths: bool = False) -> list[Position]:
        self.evaluations += len(points)
        with np.errstate(all="ignore"):
            priors = [self._log_prior(point) for point in points]
        found = iter(self._estimate(rng, [values for values, prior, _ in priors if prior > -math.inf], paths))
        positions = []
        for point, (values, prior, fault) in zip(points, priors, strict=True):
            estimate = next(found) if prior > -math.inf else Estimate(-math.inf, {}, fault)
            positions.append(Position(point, values, estimate, prior + estimate.log_likelihood))
        return positions

    def _log_prior(self, point: Floats) -> tuple[Values, float, str]:
        values, log_prior = self.coordinates.values(point)
        if log_prior == -math.inf:
            fault = "a parameter rounds onto its bound. Give it a prior with less mass there."
            return values, log_prior, fault
        log_prior += self._prior.log_density(values)
        if not log_prior < math.inf:
            raise NumericalError(f"the log prior is {log_prior} at {values}. Check it and its bounds.")
        return values, log_prior, ""

    def _estimate(self, rng: Generator, wanted: list[Values], paths: bool) -> list[Estimate]:
        if not wanted:
            return []
        count = -(-len(wanted) // self.likelihood.batch_size(self.settings.particles))
        edges, seeds = np.linspace(0, len(wanted), count + 1).astype(int), rng.integers(2**32, size=count)
        tasks = [
            (wanted[first:stop], replace(self.settings, seed=int(seed)), paths)
            for first, stop, seed in zip(edges, edges[1:], seeds, strict=False)
        ]
        batches = run_tasks(_run, tasks, self._threads, self._client, likelihood=self._sent)
        return [estimate for batch in batches for estimate in batch]


def _run(task: tuple[list[Values], Settings, bool], likelihood: Likelihood) -> list[Estimate]:
    return likelihood.estimate_batch(*task)


def run_tasks(
    work: Callable[..., Any],
    items: Sequence[Any],
    threads: int | None,
    client: Client | None,
    **shared: Any,
) -> list[Any]:
    """Call `work(item, **shared)` for each item, on threads or a cluster. `shared` may hold its futures."""
    if client is not None:
        return client.gather(client.map(work, list(items), pure=False, **shared))
    work, threads = partial(work, **shared), threads or usable_cores()
    if threads == 1 or len(items) == 1:
        return [work(item) for item in items]
    # Not the engines' shared pool: these tasks are long, and resampling inside them may need that pool.
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
