"""One day of the filter: the paper's steps C to F."""

from dataclasses import replace

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.io.schema import Row
from sgdlm.model.dlm import Observation, evolve, predict, student_log_density
from sgdlm.pipeline.panel import Close
from sgdlm.pipeline.recoupling import Evidence, recouple
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure


def step(
    state: State, structure: Structure, close: Close, config: Config, engine: Engine
) -> tuple[State, Row]:
    """Learn from one day's returns, and give tomorrow's state and the day's record."""
    graph, returns = structure.graph, close.returns
    regressors = np.column_stack([state.predictors, graph.parent_values(returns)])
    observation = Observation(returns, regressors, noise=np.ones_like(returns))
    stream = Stream.of(config.seed, close.time, Purpose.IMPORTANCE)
    evidence = Evidence(state.prior, observation, structure.plan, engine, stream)
    learned = recouple(evidence, config.recouple, config.importance_draws)
    error, spread, _ = predict(state.prior, observation)

    aggregates = len(graph.aggregates)
    row = {
        "time": close.time,
        "observed": returns,
        "predictor_value": close.predictors,
        "status": np.zeros(len(returns), dtype=int),
        "log_score": learned.log_det + student_log_density(error, spread, state.prior.dof).sum(),
        "observed_count": len(returns),
        "coefficient": np.where(graph.filled, graph.coefficients(learned.posterior.mean), np.nan),
        # The store lists aggregates first, so that series can be appended.
        "parent": np.where(graph.filled, (graph.parents + aggregates) % graph.nodes, -1),
        "recoupling": learned.method,
        "ess": learned.ess,
        "entropy": learned.entropy,
        "sign_flips": learned.sign_flips,
        "trouble": learned.trouble,
    }
    lags = np.column_stack([returns, state.predictors[:, 1:]])[:, : config.lags]
    predictors = np.column_stack([state.predictors[:, 0], lags, np.nan_to_num(close.predictors)])
    prior = evolve(learned.posterior, structure.dynamics)
    return replace(state, time=close.time, prior=prior, predictors=predictors), row
