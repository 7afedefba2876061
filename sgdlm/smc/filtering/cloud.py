"""A cloud of weighted particles, and how a model written in NumPy moves it.

Each step resamples if the last one left too small an effective sample size (ESS), proposes, and
multiplies the old weights by the new. Keeping the old weights is what leaves the likelihood unbiased.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, Integers
from sgdlm.smc.filtering.cloud_kernels import draw_ancestors, normalise
from sgdlm.smc.filtering.guards import check_gain, check_rows, drop_nans
from sgdlm.smc.filtering.model import Arrays, Model, State, copied, take
from sgdlm.smc.filtering.results import moments, stack
from sgdlm.smc.resampling.kernels import METHOD_CODES, make_scratch
from sgdlm.smc.streams import ANCESTORS, PROPOSAL, generator


@dataclass(frozen=True)
class Settings:
    particles: int
    seed: int
    ess_threshold: float
    resampling: str

    @property
    def for_kernels(self) -> tuple[int, float, int]:
        """The seed, the threshold and the method's number, in the types that are compiled."""
        return int(self.seed), float(self.ess_threshold), METHOD_CODES[self.resampling]


class Generation(NamedTuple):
    """The particles after one step."""

    state: State
    weights: Floats  # normalised
    ancestors: np.ndarray | None  # each particle's row in the step before; None if it kept its own


class ArrayCloud:
    """`fault` is what the user should be warned of, a line for each kind in order of arrival."""

    def __init__(self, model: Model, settings: Settings, summarise: bool) -> None:
        self._model, self._settings, self._summarise = model, settings, summarise
        self._rng = generator(settings.seed, PROPOSAL)
        count = settings.particles
        self._scratch = tuple(make_scratch(count, count))
        # The largest log weight is kept at zero; `_total` is what their exponentials sum to.
        self._log_weights, self._total = np.zeros(count), float(count)
        self._now = Generation(None, np.full(count, 1 / count), None)
        self._ess = math.inf
        # A user's model may write to any array that it has seen. Ours never do, and are spared the copies.
        self._guarded = not type(model).__module__.startswith("sgdlm.")
        self.fault, self._faults = "", dict[str, str]()
        self._lost, self._lossy_steps, self._first_loss = 0, 0, 0

    def generation(self) -> Generation:
        """Return the latest particles, which later steps will not change."""
        state, weights, ancestors = self._now
        return Generation(copied(state), weights.copy(), ancestors) if self._guarded else self._now

    def set_model(self, model: Model) -> None:
        self._model = model

    def advance(self, t: int, y: Floats) -> Arrays:
        """Take steps t, t + 1, ... and give their columns, up to the first that rules out every particle."""
        missing: Any = np.isnan(y).reshape(len(y), -1).all(axis=1)
        rows = []
        for place, value in enumerate(y.copy()):  # A model may change its row, and chains reuse y.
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
        given, gain = self._model.step(self._rng, t, state, y, count)
        check_rows(t, "the state", given, count)
        previous, state = state, copied(given) if self._guarded else given
        if gain is not None and np.shape(gain) != (count,):
            self._report("shared", check_gain(self._model, t, previous, y, gain, count))
        log_weights = np.add(before, 0.0 if gain is None else gain, np.empty(count))
        best = log_weights.item(log_weights.argmax())  # Quicker than max, and it too finds a NaN.
        if not best < math.inf:
            self._count_lost(t, drop_nans(t, log_weights, before, gain))
            best = log_weights.max().item()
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
        return row | moments(self._model.monitor(t, given), weights) if self._summarise else row

    def _count_lost(self, t: int, lost: int) -> None:
        if lost:
            self._first_loss = self._first_loss if self._lost else t
            self._lost, self._lossy_steps = self._lost + lost, self._lossy_steps + 1
            self._report(
                "lost",
                f"step {self._first_loss}: a log weight is NaN. Such particles get no weight: so far "
                f"{self._lost:,}, in {self._lossy_steps:,} of {t + 1:,} steps. Check the model there, and "
                "give -inf for what cannot happen.",
            )

    def _report(self, kind: str, fault: str) -> None:
        if fault:
            self._faults[kind] = fault
            self.fault = "\n".join(self._faults.values())

    def _draw_ancestors(self) -> Integers:
        ancestors = np.empty(self._settings.particles, np.int32)
        method, seed = METHOD_CODES[self._settings.resampling], int(self._rng.integers(2**32))
        draw_ancestors(method, self._now.weights, (seed, 0, 0, 0, ANCESTORS), self._scratch, ancestors)
        return ancestors.astype(np.int64)
