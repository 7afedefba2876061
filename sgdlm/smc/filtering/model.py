"""What a state-space model must tell the filter.

A *state* is an array (particles, ...), or a dict of such arrays. Names and shapes may change between
steps. Step t, counted from 0, goes with observation t. `transition` and `step` may update `previous`
in place; what any other method does to a state is discarded.
"""

import warnings
from collections.abc import Mapping
from copy import copy
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator

from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.model.arrays import Floats

State: TypeAlias = Any
Arrays: TypeAlias = dict[str, np.ndarray]


class Model:
    """Define `initial`, `transition` and `log_observation`; or `step` alone, for a proposal of your own."""

    def initial(self, rng: Generator, particles: int) -> State:
        """Draw the state at step 0."""
        raise self._lacks("initial")

    def transition(self, rng: Generator, t: int, previous: State) -> State:
        """Draw the state at step t."""
        raise self._lacks("transition")

    def log_observation(self, t: int, state: State, y: Any) -> Floats:
        """log p(y | state), (particles,)."""
        raise self._lacks("log_observation")

    def step(
        self, rng: Generator, t: int, previous: State, y: Any, particles: int
    ) -> tuple[State, Floats | None]:
        """Propose the state at step t. `previous` is None at step 0, and `y` is None if it is missing.

        Also give each particle's log of transition × observation ÷ proposal density, or None for zeros.
        """
        state = self.initial(rng, particles) if t == 0 else self.transition(rng, t, previous)
        if y is None:
            return state, None
        gain = self.log_observation(t, lent := copied(state), y)
        if _contents(lent) != _contents(state):  # It may have been meant, so it cannot be dropped in silence.
            warnings.warn(
                f"{type(self).__name__}.log_observation changes the state, and the change is discarded. "
                "Work on a copy, or define `step` if the state should depend on y.",
                SgdlmWarning,
                stacklevel=1,
            )
        return state, gain

    def draw_observation(self, rng: Generator, t: int, state: State) -> np.ndarray | None:
        """Draw y given the state, (particles, ...). Without this, simulations give only the states."""
        return None

    def log_transition(self, t: int, previous: State, state: State) -> Floats:
        """log p(state | previous), row by row, for backward smoothing only.

        Terms free of `previous` may be left out. If observation t depends on `previous`, add its density.
        """
        raise self._lacks("log_transition")

    def monitor(self, t: int, state: State) -> Arrays:
        """The arrays (particles, ...) that results report. By default, the whole state."""
        return dict(state) if isinstance(state, Mapping) else {"state": state}

    def _lacks(self, method: str) -> InputError:
        return InputError(f"{type(self).__name__} has no method `{method}`, which this needs. Define it.")


def copied(state: State) -> State:
    if not isinstance(state, Mapping):
        return copy(state)
    parts = copy(state) if isinstance(state, dict) else {}  # The model may rely on its own subclass.
    parts.update({name: copy(values) for name, values in state.items()})
    return parts


def _contents(state: State) -> list[bytes]:
    parts = state.values() if isinstance(state, Mapping) else [state]
    return [values.tobytes() for values in parts if isinstance(values, np.ndarray)]


def take(state: State, rows: np.ndarray) -> State:
    if isinstance(state, Mapping):
        return {name: values.take(rows, axis=0) for name, values in state.items()}
    return state.take(rows, axis=0)
