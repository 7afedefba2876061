"""The paper's step B: issue each close's forecast, and judge it at the next."""

import numpy as np

from sgdlm.analysis.summaries import average_transform, summarise, transform
from sgdlm.config import Config
from sgdlm.engines.base import Engine, ForecastTask
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.engines.threads import usable_cores
from sgdlm.io.schema import Row, Status
from sgdlm.model.arrays import Floats, Integers, Singles
from sgdlm.pipeline.portfolios import counted_as_cash, portfolio_returns, values_at_risk
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure, dynamics_of, shocks_of


def forecast_task(state: State, config: Config, horizon: int) -> ForecastTask:
    stream = Stream.of(config.seed, state.time, Purpose.FORECAST)
    dynamics = dynamics_of(state.member_names, state.prior, state.slots, config)
    return ForecastTask(
        state.prior, dynamics, state.predictors, config.lags, horizon, stream, shocks_of(state, config)
    )


def draw_paths(state: State, structure: Structure, config: Config, engine: Engine, horizon: int) -> Singles:
    """(horizon, m, draws). A longer horizon extends the same paths."""
    return engine.forecast(structure.plan, forecast_task(state, config, horizon), range(config.draws))


def min_variance_weights(state: State, structure: Structure) -> Floats:
    """Ω1/1′Ω1 for the precision Ω = (I−Γ)′Λ(I−Γ) at the prior's mean, which needs no draws.

    Inactive members are nobody's parents, so leaving out their equations leaves the others' precision.
    """
    graph = structure.graph
    coefficients = graph.coefficients(state.prior.mean)
    held = state.layout.active if state.layout.active.any() else ~state.layout.active
    scaled = held * graph.residuals(coefficients, held.astype(float)) / state.prior.variance
    weights = graph.residuals_transposed(coefficients, scaled)
    return weights / weights.sum()


class Forecaster:
    """Keeps the latest one-step draws until their outcome is known."""

    def __init__(self, config: Config, engine: Engine) -> None:
        self._config, self._engine = config, engine
        self._issued: tuple[Singles, Integers] | None = None  # draws, and whose they are

    def _issues(self, state: State) -> bool:
        """The last members stay in the model when they are delisted, but get no forecasts."""
        listed = state.record.listed[state.layout.members].any()
        return bool(listed and state.time >= np.datetime64(self._config.forecast_from))

    def resume(self, state: State, structure: Structure) -> None:
        """Make an earlier run's last draws again from their counters."""
        if self._issues(state):
            self._issued = (
                draw_paths(state, structure, self._config, self._engine, horizon=1)[0],
                state.layout.members,
            )

    def complete(self, row: Row, state: State, structure: Structure) -> Row:
        """Add to a filtered day's row the verdict on yesterday's forecast, and today's."""
        portfolios = self._config.portfolios
        if self._issued is not None:
            _add_verdict(row, *self._issued)
            if portfolios:
                members = self._issued[1]
                names, observed = [state.series[j] for j in members], row["observed"][members]
                row["portfolio_return"] = portfolio_returns(portfolios, names, observed)
                row["cash"] = counted_as_cash(portfolios, names, observed)
            self._issued = None
        if self._issues(state):
            paths = draw_paths(state, structure, self._config, self._engine, self._config.horizon)
            summaries = summarise(paths, self._config.threads or usable_cores())
            row |= {name: state.widen(values, axis=1) for name, values in summaries.items()}
            row["min_variance_weight"] = state.widen(min_variance_weights(state, structure))
            self._issued = paths[0] if len(paths) == 1 else paths[0].copy(), state.layout.members
            if portfolios:
                row["value_at_risk"] = values_at_risk(portfolios, state.member_names, paths[0])
        if portfolios and state.time >= np.datetime64(self._config.forecast_from):
            means = row["forecast_mean"][0] if "forecast_mean" in row else np.full(len(state.series), np.nan)
            row["cash"] = row.get("cash", set()) | counted_as_cash(portfolios, state.series, means)
        return row


def _add_verdict(row: Row, draws: Singles, members: Integers) -> None:
    observed = row["observed"][members]
    row["pit"] = np.full(len(row["observed"]), np.nan)
    row["pit"][members] = transform(draws, observed)
    real = row["status"][members] & (Status.STALE | Status.DUPLICATE) == 0
    row["market_pit"] = average_transform(draws, np.where(real, observed, np.nan))
