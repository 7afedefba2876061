"""Step B by simulation: draw θ, λ and ν from a state's prior, and solve (I−Γ)y = μ + ν for each day ahead."""

from dataclasses import replace

import numpy as np

from sgdlm.engines.base import Engine, ForecastTask
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.errors import InputError
from sgdlm.filter.evolution import dynamics_of
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Flags, Floats, Singles


def forecast_task(state: State, spec: Spec, horizon: int) -> ForecastTask:
    return task_for_days(state, spec, target_times(state, spec, horizon))


def task_for_days(state: State, spec: Spec, targets: np.ndarray, sums: Floats | None = None) -> ForecastTask:
    """`targets` are the state's `target_times`. `sums` (k, m) are weights, for a store of levels."""
    horizon, members = len(targets), state.layout.members
    stream = Stream.of(spec.seed, state.time, Purpose.FORECAST)
    dynamics = dynamics_of(state.series, members, state.prior, state.slots, spec)
    shocks, closed = spec.shocks(state), closed_days(state, targets)
    task = ForecastTask(state.prior, dynamics, state.predictors, spec.lags, horizon, stream, shocks, closed)
    if not (levels := state.history.levels):
        return task
    if np.isnat(targets).any():
        raise InputError(f"horizon {horizon} reaches beyond the last date that is known. Ask for less.")
    if levels.known.size and horizon >= levels.known.shape[1]:
        raise InputError(
            f"the store keeps its predictors for {levels.known.shape[1] - 1} rows ahead. Ask for that "
            "horizon or less, or run into a new store with a longer one."
        )
    sums = np.empty((0, len(members))) if sums is None else sums
    return replace(task, levels=levels.paths(state.time, targets, members, sums))


def target_times(state: State, spec: Spec, horizon: int) -> np.ndarray:
    return state.history.next_days(horizon, spec.calendar)


def closed_days(state: State, targets: np.ndarray) -> Flags:
    """(targets, m) where a member is not expected to trade. A level is forecast for any day."""
    if state.history.levels:
        return np.zeros((len(targets), len(state.layout.members)), dtype=bool)
    return ~state.history.open_on(targets).take(state.layout.members, axis=1)


def draw_paths(state: State, spec: Spec, engine: Engine, horizon: int, draws: int) -> Singles:
    """Daily log-returns (horizon, m, draws). A longer horizon extends the same paths."""
    return engine.forecast(state.layout.plan, forecast_task(state, spec, horizon), range(draws))
