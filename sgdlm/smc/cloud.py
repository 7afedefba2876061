"""A cloud of weighted particles, and how a model written in NumPy moves it.

Each step resamples if the last one left too small an effective sample size (ESS), proposes, and
multiplies the old weights by the new. Keeping the old weights is what leaves the likelihood unbiased.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from sgdlm.errors import InputError, NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.smc.model import Arrays, Model, State, take
from sgdlm.smc.resampling import resample, whole_number
from sgdlm.smc.resampling_kernels import MAX_PARTICLES, METHODS
from sgdlm.smc.results import moments, stack

# Purposes of random streams.
NOISE, REGIME, START, RESAMPLING, PROPOSAL, SMOOTHING, CHAIN = range(16, 23)


def generator(seed: int, purpose: int, index: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=int(seed), counter=[0, 0, purpose, index]))


@dataclass(frozen=True)
class Settings:
    particles: int
    seed: int
    ess_threshold: float
    resampling: str

    def __post_init__(self) -> None:
        whole_number("particles", self.particles, 1, MAX_PARTICLES)
        whole_number("seed", self.seed, 0, 2**32 - 1)
        if not 0 <= self.ess_threshold <= 1:
            raise InputError(f"ess_threshold is {self.ess_threshold}. Give a share from 0 to 1.")
        if self.resampling not in METHODS:
            raise InputError(f"resampling is {self.resampling!r}. Give one of {', '.join(METHODS)}.")


class Generation(NamedTuple):
    """The particles after one step."""

    state: State
    weights: Floats  # normalised
    ancestors: np.ndarray | None  # each particle's row in the step before; None if it kept its own


class Cloud(Protocol):
    def advance(self, t: int, y: Floats) -> Arrays:
        """Take steps t, t + 1, ... and give their columns, up to the first that rules out every particle."""

    def generation(self) -> Generation: ...

    def set_model(self, model: Any) -> None: ...


class ArrayCloud:
    def __init__(self, model: Model, settings: Settings, summarise: bool) -> None:
        self._model, self._settings, self._summarise = model, settings, summarise
        self._rng = generator(settings.seed, PROPOSAL)
        self._log_weights = np.full(settings.particles, -math.log(settings.particles))
        self._now = Generation(None, np.exp(self._log_weights), None)
        self._ess = math.inf

    def generation(self) -> Generation:
        return self._now

    def set_model(self, model: Model) -> None:
        self._model = model

    def advance(self, t: int, y: Floats) -> Arrays:
        missing: Any = np.isnan(y).reshape(len(y), -1).all(axis=1)
        rows = []
        for place, value in enumerate(y):
            rows.append(self.step(t + place, None if missing[place] else value))
            if self._ess == 0:
                break
        return stack(rows)

    def step(self, t: int, y: Any) -> dict[str, Any]:
        """Take step t alone, and give its row. `y` is None if it is missing."""
        count, state, ancestors = self._settings.particles, self._now.state, None
        log_weights = self._log_weights
        if self._ess < self._settings.ess_threshold * count:
            seed = int(self._rng.integers(2**32))
            ancestors = resample(self._now.weights, count, method=self._settings.resampling, seed=seed)
            state, log_weights = take(state, ancestors), np.full(count, -math.log(count))
        state, gain = self._model.step(self._rng, t, state, y, count)
        _check_step(t, state, gain, count)
        if gain is not None:
            log_weights = log_weights + gain
        weights, log_predictive = _normalised(t, log_weights)
        self._now = Generation(state, weights, ancestors)
        self._ess = 0 if log_predictive == -math.inf else 1 / float(weights @ weights)
        row = {
            "log_predictive": 0.0 if gain is None else log_predictive,
            "ess": float(self._ess),
            "resampled": ancestors is not None,
        }
        if self._ess == 0:
            return row
        self._log_weights = log_weights - log_predictive
        return row | moments(self._model.monitor(t, state), weights) if self._summarise else row


def _check_step(t: int, state: State, gain: Any, count: int) -> None:
    for values in state.values() if isinstance(state, Mapping) else [state]:
        if not isinstance(values, np.ndarray) or values.shape[:1] != (count,):
            raise InputError(f"step {t}: the state has shape {np.shape(values)}. Give arrays ({count}, ...).")
    if gain is not None and np.shape(gain) not in ((), (count,)):
        raise InputError(f"step {t}: the log weights have shape {np.shape(gain)}. Give ({count},).")


def _normalised(t: int, log_weights: Floats) -> tuple[Floats, float]:
    """The weights, and the log of what they summed to."""
    best = float(log_weights.max())
    if best == -math.inf:
        return np.zeros_like(log_weights), best
    if not math.isfinite(best):
        raise NumericalError(f"step {t}: a log weight is {best}. Give -inf for what cannot happen.")
    weights = np.exp(log_weights - best)
    total = weights.sum()
    weights /= total
    return weights, best + math.log(total)
