"""Step B by simulation: draw θ, λ and ν from a state's prior, and solve (I−Γ)y = μ + ν for each day ahead."""

from sgdlm.engines.base import Engine, ForecastTask
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.filter.evolution import dynamics_of
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats, Singles


def forecast_task(state: State, spec: Spec, horizon: int) -> ForecastTask:
    stream = Stream.of(spec.seed, state.time, Purpose.FORECAST)
    dynamics = dynamics_of(state.member_names, state.prior, state.slots, spec)
    return ForecastTask(
        state.prior, dynamics, state.predictors, spec.lags, horizon, stream, spec.shocks(state)
    )


def draw_paths(state: State, spec: Spec, engine: Engine, horizon: int, draws: int) -> Singles:
    """Daily log-returns (horizon, m, draws). A longer horizon extends the same paths."""
    return engine.forecast(state.layout.plan, forecast_task(state, spec, horizon), range(draws))


def min_variance_weights(state: State) -> Floats:
    """Ω1/1′Ω1 for the precision Ω = (I−Γ)′Λ(I−Γ) at the prior's mean, which needs no draws.

    Inactive members are nobody's parents, so leaving out their equations leaves the others' precision.
    """
    graph = state.layout.graph
    coefficients = graph.coefficients(state.prior.mean)
    held = state.layout.active if state.layout.active.any() else ~state.layout.active
    scaled = held * graph.residuals(coefficients, held.astype(float)) / state.prior.variance
    weights = graph.residuals_transposed(coefficients, scaled)
    return weights / weights.sum()
