"""Step B by simulation: draw θ, λ and ν from a state's prior, and solve (I−Γ)y = μ + ν for each day ahead."""

import numpy as np

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.filter.evolution import dynamics_of
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Flags, Floats


def forecast_task(state: State, spec: Spec, horizon: int) -> ForecastTask:
    return task_for_days(state, spec, target_times(state, spec, horizon))


def task_for_days(state: State, spec: Spec, targets: np.ndarray, sums: Floats | None = None) -> ForecastTask:
    """Describe the paths to the state's `target_times`, with the sums of the weights `sums` (k, m)."""
    horizon, members = len(targets), state.layout.members
    stream = Stream.of(spec.seed, state.time, Purpose.FORECAST)
    dynamics = dynamics_of(state.series, members, state.prior, state.slots, spec)
    shocks, closed = spec.shocks(state), closed_days(state, targets)
    sums = np.empty((0, len(members))) if sums is None else sums
    path_map = state.values.inverse(state.time, targets, members, sums)
    return ForecastTask(
        state.prior, dynamics, state.predictors, spec.lags, horizon, stream, shocks, closed, path_map
    )


def target_times(state: State, spec: Spec, horizon: int) -> np.ndarray:
    return state.values.target_times(state.history, horizon, spec.calendar)


def closed_days(state: State, targets: np.ndarray) -> Flags:
    """(targets, m) where a member is not expected to trade."""
    return state.values.closed(state.history, targets).take(state.layout.members, axis=1)
