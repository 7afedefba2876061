"""Step B by simulation: draw θ, λ and ν from a state's prior, and solve (I−Γ)y = μ + ν for each day ahead."""

import numpy as np

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.filter.evolution import dynamics_of
from sgdlm.filter.gaps import backlog_of
from sgdlm.filter.quoted import skew_of
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.thin_trading import pause_chances
from sgdlm.model.arrays import Flags, Floats, columns_of
from sgdlm.model.leads import Leads
from sgdlm.model.return_map import ReturnMap, SeriesMap
from sgdlm.model.shocks import Shocks


def forecast_task(state: State, spec: Spec, horizon: int) -> ForecastTask:
    return task_for_days(state, spec, target_times(state, spec, horizon))


def task_for_days(state: State, spec: Spec, targets: np.ndarray, sums: Floats | None = None) -> ForecastTask:
    """Describe the paths to the state's `target_times`, with the sums of the weights `sums` (k, m)."""
    horizon, members = len(targets), state.layout.members
    stream = Stream.of(spec.seed, state.time, Purpose.FORECAST)
    dynamics = dynamics_of(state.series, members, state.prior, state.slots, spec)
    shocks, closed = spec.shocks(state, targets), closed_days(state, targets)
    sums = np.empty((0, len(members))) if sums is None else sums
    path_map = state.values.inverse(state.time, targets, members, sums)
    drawn = state.prior, dynamics, state.predictors, spec.lags, horizon, stream, shocks, closed
    return ForecastTask(*drawn, path_map, return_map=return_map_of(state, shocks, spec))


def return_map_of(state: State, shocks: Shocks, spec: Spec) -> ReturnMap | None:
    """Map the errors of those members that need it to their quoted returns."""
    if not spec.quoting:
        return None
    members, doubts = state.layout.members, shocks.doubts
    assert doubts
    followers, weights, *_, leads, lean = state.relations.among(members)
    sd, (mean, variance, shared) = skew_of(state).sd, backlog_of(state)
    series = SeriesMap(
        lean,
        (lean != 0) * sd,
        columns_of(state.pending, members),
        doubts.reversal,
        doubts.chance,
        np.sqrt(doubts.variance),
        mean,
        np.sqrt(variance),
        shared,
        pause_chances(state.history, spec)[members],
    )
    needed = np.count_nonzero(np.vstack([*series, weights, *leads]), axis=0)
    needed[followers] = 0
    if not len(rows := np.append(np.flatnonzero(needed), followers)):
        return None
    return ReturnMap(
        rows,
        SeriesMap(*(each[rows] for each in series)),
        doubts.misprint_chance,
        np.arange(len(rows) - len(followers), len(rows)),
        weights[:, rows],
        Leads(*(each[:, rows] for each in leads)),
    )


def target_times(state: State, spec: Spec, horizon: int) -> np.ndarray:
    return state.values.target_times(state.history, horizon, spec.calendar)


def closed_days(state: State, targets: np.ndarray) -> Flags:
    """(targets, m) where a member is not expected to trade."""
    return state.values.closed(state.history, targets).take(state.layout.members, axis=1)
