"""The paper's step B: issue each close's forecast, and judge it at the next."""

import numpy as np

from sgdlm.analysis.summaries import judge, summarise
from sgdlm.config import Config
from sgdlm.engines.base import Engine, ForecastTask
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.engines.threads import usable_cores
from sgdlm.io.schema import Row
from sgdlm.model.arrays import Floats, Singles
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure


def draw_paths(state: State, structure: Structure, config: Config, engine: Engine, horizon: int) -> Singles:
    """(horizon, m, draws). A longer horizon extends the same paths."""
    stream = Stream.of(config.seed, state.time, Purpose.FORECAST)
    task = ForecastTask(state.prior, structure.dynamics, state.predictors, config.lags, horizon, stream)
    return engine.forecast(structure.plan, task, range(config.draws))


def min_variance_weights(state: State, structure: Structure) -> Floats:
    """Ω1/1′Ω1 for the precision Ω = (I−Γ)′Λ(I−Γ) at the prior's mean, which needs no draws."""
    graph = structure.graph
    coefficients = graph.coefficients(state.prior.mean)
    scaled = graph.residuals(coefficients, np.ones(graph.series)) / state.prior.variance
    weights = graph.residuals_transposed(coefficients, scaled)
    return weights / weights.sum()


class Forecaster:
    """Keeps the latest one-step draws until their outcome is known."""

    def __init__(self, config: Config, engine: Engine) -> None:
        self._config, self._engine = config, engine
        self._draws: Singles | None = None

    def _issues(self, state: State) -> bool:
        return bool(state.time >= np.datetime64(self._config.forecast_from))

    def resume(self, state: State, structure: Structure) -> None:
        """Make an earlier run's last draws again from their counters."""
        if self._issues(state):
            self._draws = draw_paths(state, structure, self._config, self._engine, horizon=1)[0]

    def complete(self, row: Row, state: State, structure: Structure) -> Row:
        """Add to a filtered day's row the verdict on yesterday's forecast, and today's."""
        if self._draws is not None:
            row["pit"], row["market_pit"] = judge(self._draws, row["observed"])
            self._draws = None
        if self._issues(state):
            paths = draw_paths(state, structure, self._config, self._engine, self._config.horizon)
            row |= summarise(paths, self._config.threads or usable_cores())
            row["min_variance_weight"] = min_variance_weights(state, structure)
            self._draws = paths[0] if len(paths) == 1 else paths[0].copy()
        return row
