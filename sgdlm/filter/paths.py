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


def forecast_task(state: State, spec: Spec, horizon: int, sums: Floats | None = None) -> ForecastTask:
    """`sums` (k, m) are weights, for a store of levels."""
    stream = Stream.of(spec.seed, state.time, Purpose.FORECAST)
    dynamics = dynamics_of(state.series, state.layout.members, state.prior, state.slots, spec)
    shocks, closed = spec.shocks(state), closed_days(state, spec, horizon)
    task = ForecastTask(state.prior, dynamics, state.predictors, spec.lags, horizon, stream, shocks, closed)
    if not (levels := state.history.levels):
        return task
    members, targets = state.layout.members, target_times(state, spec, horizon)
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


def closed_days(state: State, spec: Spec, horizon: int) -> Flags:
    """(horizon, m) where a member is not expected to trade. A level is forecast for any day."""
    if state.history.levels:
        return np.zeros((horizon, len(state.layout.members)), dtype=bool)
    return ~state.history.open_on(target_times(state, spec, horizon))[:, state.layout.members]


def draw_paths(state: State, spec: Spec, engine: Engine, horizon: int, draws: int) -> Singles:
    """Daily log-returns (horizon, m, draws). A longer horizon extends the same paths."""
    return engine.forecast(state.layout.plan, forecast_task(state, spec, horizon), range(draws))
