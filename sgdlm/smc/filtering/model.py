"""What a state-space model must tell the filter."""

from collections.abc import Mapping
from copy import copy
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator

from sgdlm.errors import InputError, warn
from sgdlm.model.arrays import Floats

State: TypeAlias = Any
Arrays: TypeAlias = dict[str, np.ndarray]


class Model:
    """The base class of state-space models.

    Define `initial`, `transition` and `log_observation`; or `step` alone, for a proposal of your own.
    A state is an array (particles, ...), or a dict of such arrays whose names and shapes may change.
    Step t, counted from 0, goes with `y[t]`. Only `transition` and `step` may change a state in place.

    Examples
    --------
    >>> from sgdlm import smc
    >>> import numpy as np
    >>> class Coin(smc.Model):
    ...     def initial(self, rng, particles): return rng.uniform(0, 1, particles)
    ...     def transition(self, rng, t, previous): return previous
    ...     def log_observation(self, t, state, y): return np.log(state if y else 1 - state)
    >>> round(smc.particle_filter(Coin(), [1, 1, 1]).state_mean[-1].item(), 1)  # Laplace's rule: 4 / 5
    0.8
    """

    def initial(self, rng: Generator, particles: int) -> State:
        """Return `particles` draws of the state at step 0, made with `rng`."""
        raise self._lacks("initial")

    def transition(self, rng: Generator, t: int, previous: State) -> State:
        """Return a draw of the state at step `t` for each row of the state `previous`, made with `rng`."""
        raise self._lacks("transition")

    def log_observation(self, t: int, state: State, y: Any) -> Floats:
        """Return log p(`y` | `state`) at step `t`, (particles,). It is not called if `y` is missing."""
        raise self._lacks("log_observation")

    def step(
        self, rng: Generator, t: int, previous: State, y: Any, particles: int
    ) -> tuple[State, Floats | None]:
        """Propose the state at step `t` for all `particles` with `rng`, and return it with its log weights.

        `previous` is None at step 0, and `y` is None if it is missing. A weight is transition × observation
        ÷ proposal density. The log weights have shape (particles,), or are None if all are zero.
        """
        state = self.initial(rng, particles) if t == 0 else self.transition(rng, t, previous)
        if y is None:
            return state, None
        gain = self.log_observation(t, lent := copied(state), y)
        if _contents(lent) != _contents(state):  # It may have been meant, so it cannot be dropped in silence.
            warn(
                f"{type(self).__name__}.log_observation changes the state, and the change is discarded. "
                "Work on a copy, or define `step` if the state should depend on y."
            )
        return state, gain

    def draw_observation(self, rng: Generator, t: int, state: State) -> np.ndarray | None:
        """For simulations, draw y (particles, ...) given `state` at step `t`, with `rng`."""
        return None

    def log_transition(self, t: int, previous: State, state: State) -> Floats:
        """Return log p(`state` | `previous`) at step `t`, (particles,). Only backward smoothing needs it.

        Terms free of `previous` may be left out. If observation t depends on `previous`, add its density.
        """
        raise self._lacks("log_transition")

    def monitor(self, t: int, state: State) -> Arrays:
        """Return by name the arrays (particles, ...) to report at step `t`. The default is all of `state`."""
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
