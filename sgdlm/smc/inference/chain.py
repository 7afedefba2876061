"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

The filter's likelihood is unbiased, so a chain that keeps its current estimate until it accepts another
has the exact posterior as its target, for any number of particles.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sgdlm.errors import InputError, NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.cloud import CHAIN, Settings, generator
from sgdlm.smc.filtering.filter import new_cloud
from sgdlm.smc.filtering.model import Arrays, Model
from sgdlm.smc.filtering.results import stack
from sgdlm.smc.filtering.smoothing import History
from sgdlm.smc.inference.priors import Coordinates, Prior, Values

_STARTING_TRIES = 20


def log_likelihood(model: Model, y: Floats, settings: Settings, history: History | None = None) -> float:
    cloud = new_cloud(model, settings, summarise=False)
    if history is None:
        return float(cloud.advance(0, y)["log_predictive"].sum())
    total = 0.0
    for t in range(len(y)):
        total += cloud.advance(t, y[t : t + 1])["log_predictive"][0]
        if total == -math.inf:
            break
        history.append(model, cloud.generation())
    return total


class RandomWalk:
    """Normal steps that learn the posterior's covariance, then scale it towards one acceptance in five."""

    def __init__(self, origin: Floats) -> None:
        self._mean, self._covariance = origin, 0.01 * np.eye(len(origin))
        self._root = np.linalg.cholesky(self._covariance)
        self._log_scale, self._seen = 0.0, 0

    def propose(self, rng: np.random.Generator, point: Floats) -> Floats:
        return point + math.exp(self._log_scale) * self._root @ rng.standard_normal(len(point))

    def adapt(self, point: Floats, acceptance: float) -> None:
        self._seen += 1
        # Later points count for more, so that the way in from a poor start is forgotten.
        rate, offset = 2 / (self._seen + 20), point - self._mean
        self._mean = self._mean + rate * offset
        self._covariance = (1 - rate) * (self._covariance + rate * np.outer(offset, offset))
        self._root = np.linalg.cholesky(self._covariance + 1e-9 * np.diag(self._covariance.diagonal()))
        # Noise in the likelihood caps the acceptance rate, and must not shrink the steps to nothing.
        self._log_scale = max(-1.0, self._log_scale + (acceptance - 0.2) / self._seen**0.6)


class Position(NamedTuple):
    point: Floats
    values: Values
    log_likelihood: float
    log_target: float
    path: Arrays


@dataclass(frozen=True)
class Sampler:
    build: Callable[..., Model]
    y: Floats
    prior: Prior
    coordinates: Coordinates
    settings: Settings
    warmup: int
    draws: int
    paths: bool

    def run(self, chain: int) -> tuple[Arrays, Arrays, Arrays]:
        """Parameters, paths and statistics, each (draw, ...)."""
        rng = generator(self.settings.seed, CHAIN, chain)
        walk, current = RandomWalk(self.coordinates.origin), self._start(rng)
        kept, statistics = [], []
        for iteration in range(self.warmup + self.draws):
            offered = self._evaluate(rng, walk.propose(rng, current.point))
            acceptance = math.exp(min(0.0, offered.log_target - current.log_target))
            if accepted := rng.random() < acceptance:
                current = offered
            if iteration < self.warmup:
                walk.adapt(current.point, acceptance)
            else:
                kept.append(current)
                statistics.append({"log_likelihood": current.log_likelihood, "accepted": accepted})
        return stack([each.values for each in kept]), stack([each.path for each in kept]), stack(statistics)

    def _start(self, rng: np.random.Generator) -> Position:
        for _ in range(_STARTING_TRIES):
            if (position := self._evaluate(rng, self.coordinates.origin)).log_target > -math.inf:
                return position
        raise InputError("the prior or the likelihood is zero at the start. Change it, or add particles.")

    def _evaluate(self, rng: np.random.Generator, point: Floats) -> Position:
        values, log_prior = self.coordinates.values(point)
        if log_prior > -math.inf:
            log_prior += self.prior.log_density(values)
        if log_prior == -math.inf:
            return Position(point, values, -math.inf, -math.inf, {})
        if not math.isfinite(log_prior):
            raise NumericalError(f"the log prior is {log_prior} at {values}. Check it and its bounds.")
        settings = replace(self.settings, seed=int(rng.integers(2**32)))
        history = History(settings.seed) if self.paths else None
        estimate = log_likelihood(self.build(**values), self.y, settings, history)
        path = history.path(rng) if history is not None and estimate > -math.inf else {}
        return Position(point, values, estimate, estimate + log_prior, path)
