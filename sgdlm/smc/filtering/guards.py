"""Checks on a model written in NumPy, and on what it gives back."""

import math
from collections.abc import Mapping
from copy import copy, deepcopy
from typing import Any

import numpy as np

from sgdlm.errors import InputError, NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.model import Model, State, take


def check_rows(t: int, what: str, state: State, count: int) -> None:
    for values in state.values() if isinstance(state, Mapping) else [state]:
        if not isinstance(values, np.ndarray) or values.shape[:1] != (count,):
            raise InputError(f"step {t}: {what} has shape {np.shape(values)}. Give arrays ({count}, ...).")


def wrong_densities(t: int, method: str, densities: Any, count: int) -> InputError:
    if np.size(densities) > 1:
        return InputError(f"step {t}: `{method}` gave shape {np.shape(densities)}. Give ({count},).")
    return InputError(
        f"step {t}: `{method}` gave one log density for all {count:,} particles, as `.sum()` or `.mean()` "
        f"without an axis would. Give one for each, shape ({count},)."
    )


def check_gain(model: Model, t: int, previous: State, y: Any, gain: Any, count: int) -> str:
    """Refuse a single log weight that depends on the particles. Return a warning if that is unknown."""
    method = "log_observation" if type(model).step is Model.step else "step"
    if np.ndim(gain):
        raise wrong_densities(t, method, gain, count)
    if count == 1 or gain == 0 or math.isnan(gain):
        return ""
    tries: list[Any] = []
    try:
        for rows in (np.arange(count), np.full(count + 1, -1)):
            rng, state = np.random.default_rng(len(rows)), None if previous is None else take(previous, rows)
            tries.append(deepcopy(model).step(rng, t, state, copy(y), len(rows))[1])
        if np.allclose(tries[0], tries[1], rtol=1e-10, atol=0):
            return ""
    except Exception:  # The model never promised to be copied, or to take another number of particles.
        return f"{wrong_densities(t, method, gain, count)} If they do share it, use `np.full`."
    raise wrong_densities(t, method, gain, count)


def drop_nans(t: int, log_weights: Floats, before: Floats, gain: Any) -> int:
    """Give no weight to particles whose log weight is NaN, and count those that had some."""
    lost, alive = np.isnan(log_weights), np.exp(before) > 0
    if (infinite := np.isposinf(gain).any()) or lost[alive].all():
        cause = "a log weight is inf" if infinite else "every log weight is nan"
        raise NumericalError(f"step {t}: {cause}. Give -inf for what cannot happen.")
    log_weights[lost] = -np.inf
    return int(np.count_nonzero(lost & alive))
