"""Draws of a model's future, from its start or from a filter's particles."""

from contextlib import suppress
from copy import deepcopy

import numpy as np
import xarray as xr

from sgdlm import limits
from sgdlm.arguments import Seed, checked
from sgdlm.errors import InputError, NumericalError, warn
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.cloud import Generation
from sgdlm.smc.filtering.guards import check_gain, check_rows
from sgdlm.smc.filtering.model import Arrays, Model, State, copied, take
from sgdlm.smc.filtering.results import labelled, stack
from sgdlm.smc.inputs import Count, Particles
from sgdlm.smc.streams import SIMULATION, generator

_LOWEST_ESS_SHARE = 0.1


@checked
def simulate(model: Model, steps: Count, *, draws: Particles = 1000, seed: Seed = 0) -> xr.Dataset:
    """Draw paths from a model's start.

    Parameters
    ----------
    model : Model
        The state-space model.
    steps : int
        The length of each path.
    draws, seed : int, default 1000, 0
        The number of draws, and their seed.

    Returns
    -------
    xarray.Dataset (draw, time)
        The monitored states, and `observation` if the model defines `draw_observation`.

    Examples
    --------
    >>> from sgdlm import smc
    >>> smc.simulate(smc.LocalLevel(1, 1), 3).level.var("draw").values.round()
    array([1., 2., 3.])
    """
    return paths(model, None, range(steps), "time", draws, seed).assign_coords(time=np.arange(steps))


def paths(model: Model, last: Generation | None, times: range, dim: str, draws: int, seed: int) -> xr.Dataset:
    """Draw paths over `times` with every observation missing, from the particles `last` if given."""
    limits.check_paths(draws, 1, len(times))
    rng = generator(seed, SIMULATION, times[0])
    with suppress(Exception):  # Whatever a model notes as it runs must not reach the filter.
        model = deepcopy(model)
    state = None if last is None else take(last.state, rng.choice(len(last.weights), draws, p=last.weights))
    rows, log_weights = [], np.zeros(draws)
    for t in times:
        given, gain = model.step(rng, t, state, None, draws)
        check_rows(t, "the state", given, draws)
        if gain is not None:
            if np.shape(gain) != (draws,):
                check_gain(model, t, state, None, gain, draws)
            log_weights += gain
        state = copied(given)
        rows.append(_row(model, rng, t, state, draws, dim))
    chosen = _by_weight(rng, log_weights)
    columns = {name: values.swapaxes(0, 1)[chosen] for name, values in stack(rows).items()}
    return labelled(columns, "draw", dim).assign_coords(draw=np.arange(draws))


def _row(model: Model, rng: np.random.Generator, t: int, state: State, draws: int, dim: str) -> Arrays:
    row = copied(model.monitor(t, copied(state)))
    check_rows(t, "what `monitor` gave", row, draws)
    y = model.draw_observation(rng, t, copied(state))
    if taken := row.keys() & {"draw", dim, *["observation"] * (y is not None)}:
        raise InputError(f"a monitored state is named {taken.pop()}, which the result needs. Rename it.")
    if y is not None:
        check_rows(t, "what `draw_observation` gave", y, draws)
        row["observation"] = y.copy()
    return row


def _by_weight(rng: np.random.Generator, log_weights: Floats) -> np.ndarray | slice:
    """Choose which paths to keep. They need resampling if `step` used its own proposal with y missing."""
    if not np.isfinite(best := log_weights.max()):
        raise NumericalError(f"with y missing, `step` gave log weights that sum to {best}. Give None.")
    if (log_weights == best).all():
        return slice(None)
    weights, draws = np.exp(log_weights - best), len(log_weights)
    weights /= weights.sum()
    if (ess := 1 / (weights @ weights)) < _LOWEST_ESS_SHARE * draws:
        warn(
            f"`step` weighs its draws even with y missing, so these {draws:,} paths are worth only "
            f"{ess:,.0f}. Draw from the transition when y is None."
        )
    return rng.choice(draws, draws, p=weights)
