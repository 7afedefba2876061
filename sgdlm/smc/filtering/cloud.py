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
from sgdlm.model.arrays import Floats, Integers
from sgdlm.smc.filtering.cloud_kernels import draw_ancestors, normalise
from sgdlm.smc.filtering.model import Arrays, Model, State, take
from sgdlm.smc.filtering.results import moments, stack
from sgdlm.smc.resampling.kernels import MAX_PARTICLES, METHODS, make_scratch
from sgdlm.smc.resampling.resample import PURPOSE, whole_number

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
        count = settings.particles
        self._scratch = tuple(make_scratch(count, count))
        # The largest log weight is kept at zero; `_total` is what their exponentials sum to.
        self._log_weights, self._total = np.zeros(count), float(count)
        self._now = Generation(None, np.full(count, 1 / count), None)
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
        before, total = self._log_weights, self._total
        if self._ess < self._settings.ess_threshold * count:
            ancestors = self._draw_ancestors()
            state, before, total = take(state, ancestors), np.zeros(count), count
        state, gain = self._model.step(self._rng, t, state, y, count)
        _check_step(t, state, gain, count)
        log_weights = np.add(before, 0.0 if gain is None else gain, np.empty(count))
        best = _largest(t, log_weights)
        if best == -math.inf:
            self._now, self._ess = Generation(state, np.zeros(count), ancestors), 0.0
            return {"log_predictive": best, "ess": 0.0, "resampled": ancestors is not None}
        log_weights -= best
        weights = np.exp(log_weights)
        self._total, self._ess = normalise(weights)
        self._log_weights, self._now = log_weights, Generation(state, weights, ancestors)
        row = {
            "log_predictive": 0.0 if gain is None else best + math.log(self._total / total),
            "ess": self._ess,
            "resampled": ancestors is not None,
        }
        return row | moments(self._model.monitor(t, state), weights) if self._summarise else row

    def _draw_ancestors(self) -> Integers:
        ancestors = np.empty(self._settings.particles, np.int32)
        method, seed = METHODS.index(self._settings.resampling), int(self._rng.integers(2**32))
        draw_ancestors(method, self._now.weights, (seed, 0, 0, 0, PURPOSE), self._scratch, ancestors)
        return ancestors.astype(np.int64)


def _check_step(t: int, state: State, gain: Any, count: int) -> None:
    for values in state.values() if isinstance(state, Mapping) else [state]:
        if not isinstance(values, np.ndarray) or values.shape[:1] != (count,):
            raise InputError(f"step {t}: the state has shape {np.shape(values)}. Give arrays ({count}, ...).")
    if gain is not None and np.shape(gain) not in ((), (count,)):
        raise InputError(f"step {t}: the log weights have shape {np.shape(gain)}. Give ({count},).")


def _largest(t: int, log_weights: Floats) -> float:
    best = log_weights.item(log_weights.argmax())  # Quicker than max, and it too finds a NaN.
    if not best < math.inf:
        raise NumericalError(f"step {t}: a log weight is {best}. Give -inf for what cannot happen.")
    return best
