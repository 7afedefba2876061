"""Smoothing from the particles that a filter kept, in time and memory linear in steps × particles.

Following each final particle's ancestors (the genealogy) is cheap, but far back few distinct ones remain.
Backward smoothing lets each path swap its ancestor for another, by Metropolis moves that start from the
true one (Bunch and Godsill, 2013). That avoids comparing every pair of particles.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from sgdlm.arguments import checked
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.cloud import Generation
from sgdlm.smc.filtering.guards import wrong_densities
from sgdlm.smc.filtering.model import Arrays, Model, State, copied, take
from sgdlm.smc.filtering.results import moments, stack
from sgdlm.smc.resampling.resample import choose
from sgdlm.smc.streams import SMOOTHING, generator

Smoother = Literal["genealogy", "backward"]


class Sample(NamedTuple):
    """Weighted draws of the state at step t."""

    t: int
    state: State
    weights: Floats


class History:
    """Every step's particles. Its smoothers yield the last step first, and their row i is one path."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._models: list[Model] = []
        self._generations: list[Generation] = []

    def append(self, model: Model, generation: Generation) -> None:
        self._models.append(model)
        self._generations.append(generation)

    def filtered(self) -> Iterator[Sample]:
        return (Sample(t, each.state, each.weights) for t, each in enumerate(self._generations))

    def genealogy(self) -> Iterator[Sample]:
        weights = self._final_weights()
        return self._trace(np.arange(len(weights)), weights, moves=0)

    @checked
    def backward(self, moves: Annotated[int, Field(ge=1, le=10_000)] = 4) -> Iterator[Sample]:
        count = len(weights := self._final_weights())
        rows = choose(weights, count, "systematic", self._seed)
        return self._trace(rows, np.full(count, 1 / count), moves)

    def smoothed(self, smooth: Smoother) -> Iterator[Sample]:
        return self.backward() if smooth == "backward" else self.genealogy()

    def path(self, rng: np.random.Generator) -> Arrays:
        """Draw one path of the genealogy, and return what the model monitors along it, (time, ...)."""
        weights = self._final_weights()
        samples = self._trace(rng.choice(len(weights), 1, p=weights), np.ones(1), moves=0)
        rows = [{name: np.array(x[0]) for name, x in self._monitored(each).items()} for each in samples]
        return stack(rows[::-1])

    def moments(self, samples: Iterable[Sample]) -> Arrays:
        rows = {each.t: moments(self._monitored(each), each.weights) for each in samples}
        return stack([rows[t] for t in sorted(rows)])

    def _monitored(self, sample: Sample) -> Arrays:
        return self._models[sample.t].monitor(sample.t, copied(sample.state))

    def _final_weights(self) -> Floats:
        if not self._generations or not self._generations[-1].weights.any():
            raise NumericalError("no particle is left to smooth. Check the data, or use more particles.")
        return self._generations[-1].weights

    def _trace(self, rows: np.ndarray, weights: Floats, moves: int) -> Iterator[Sample]:
        rng = generator(self._seed, SMOOTHING)
        for t, generation in reversed(list(enumerate(self._generations))):
            state = take(generation.state, rows)
            yield Sample(t, state, weights)
            if generation.ancestors is not None:
                rows = generation.ancestors[rows]
            if t and moves:
                rows = self._swap_ancestors(rng, t, state, rows, moves)

    def _swap_ancestors(
        self, rng: np.random.Generator, t: int, state: State, rows: np.ndarray, moves: int
    ) -> np.ndarray:
        before, log_transition = self._generations[t - 1], self._models[t].log_transition
        density = log_transition(t, take(before.state, rows), copied(state))
        density = np.array(density)  # The model may reuse its array.
        for _ in range(moves):
            offered = choose(before.weights, len(rows), "systematic", int(rng.integers(2**32)))
            rng.shuffle(offered)  # Each path's offer is then a draw from the filter's weights.
            offered_density = log_transition(t, take(before.state, offered), copied(state))
            # One number for all is right only if it is free of the ancestors.
            if np.shape(offered_density) != rows.shape and (
                np.size(offered_density) > 1 or np.any(density != offered_density)
            ):
                raise wrong_densities(t, "log_transition", offered_density, len(rows))
            if np.isnan(density).any() or np.isnan(offered_density).any():
                raise NumericalError(f"step {t}: `log_transition` gave NaN. Give -inf for the impossible.")
            accept = offered_density + rng.standard_exponential(len(rows)) > density
            rows, density = np.where(accept, offered, rows), np.where(accept, offered_density, density)
        return rows
