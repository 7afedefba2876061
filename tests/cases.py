"""Small seeded graphs, beliefs and data, and brute-force answers for them."""

from dataclasses import replace

import numpy as np
import pandas as pd

import sgdlm
from sgdlm.engines.base import ForecastTask, ImportanceTask
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.plan import make_plan
from sgdlm.engines.streams import Stream
from sgdlm.filter.recoupling import NaivePosterior
from sgdlm.inputs.status import Status
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation
from sgdlm.model.factors import FactorForecast, Loadings
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.importance import Reference
from sgdlm.model.shocks import OwnVolatility, Shocks

STREAM = Stream(seed=3_000_000_019, moment=4_000_000_007, purpose=1 << 24)
CYCLE = Graph(np.array([[1], [0]]), np.empty((0, 2)))


def random_graph(rng, series, slots, aggregates=0, fill=1.0):
    """Each slot is filled with probability `fill`. The first aggregate is the market."""
    nodes = np.arange(series + aggregates)
    parents = np.array([rng.permutation(np.delete(nodes, j))[:slots] for j in range(series)])
    parents[rng.random(parents.shape) > fill] = EMPTY
    weights = rng.random((aggregates, series)) * (rng.random((aggregates, series)) < 0.5) * 2 / series
    weights[:1] = 1 / series
    return Graph(parents, weights)


def random_belief(rng, graph, predictors=1, size=0.15, spread=0.08, dof=(8, 40)):
    """Coefficients of about `size`, give or take `spread`, with correlated errors."""
    used = np.column_stack([np.ones((graph.series, predictors), bool), graph.filled])
    factor = rng.normal(size=(*used.shape, 3 * used.shape[1])) * used[..., None]
    return NormalGamma(
        mean=size * rng.normal(size=used.shape) * used,
        scale=spread**2 * factor @ factor.mT / factor.shape[-1],
        dof=rng.uniform(*dof, graph.series),
        variance=rng.uniform(0.5, 2, graph.series),
    )


def cycle_belief(mean, spread, dof=12.0):
    """For CYCLE: a level and a coefficient each, whose errors are correlated."""
    scale = np.array([[0.04, 0.1 * spread], [0.1 * spread, spread**2]])
    return NormalGamma(
        np.column_stack([[0.1, -0.2], mean]), np.stack([scale, scale]), np.full(2, dof), np.array([0.7, 1.6])
    )


def no_news(belief):
    """An observation that leaves the belief as it is."""
    return Observation(
        np.zeros_like(belief.dof), np.zeros_like(belief.mean), np.full_like(belief.dof, np.inf)
    )


def naive_posterior(graph, naive, seed=0):
    return NaivePosterior(naive, no_news(naive), make_plan(graph), CpuEngine(1), STREAM._replace(seed=seed))


def gamma_matrix(graph, states):
    """Γ (..., m, m) from states (..., m, p), with the aggregates substituted."""
    nodes = np.vstack([np.eye(graph.series), graph.aggregates, np.zeros(graph.series)])
    return np.einsum("...js,jsk->...jk", states[..., states.shape[-1] - graph.slots :], nodes[graph.parents])


def determinants(graph, states):
    return np.linalg.det(np.eye(graph.series) - gamma_matrix(graph, states))


def normal_draws(rng, scale, count):
    values, vectors = np.linalg.eigh(scale)
    normals = rng.normal(size=(count, *values.shape)) * np.sqrt(values.clip(0))
    return np.einsum("jab,njb->nja", vectors, normals)


def belief_draws(rng, belief, count):
    """θ (count, m, p) and λ (count, m), from NumPy's own generator."""
    precision = rng.gamma(belief.dof / 2, 2 / (belief.dof * belief.variance), (count, len(belief.dof)))
    deviations = normal_draws(rng, belief.scale, count) / np.sqrt(precision * belief.variance)[..., None]
    return belief.mean + deviations, precision


def importance_task(graph, belief, observation=None):
    det = determinants(graph, belief.mean)
    reference = Reference(float(np.log(abs(det))), float(np.sign(det)))
    return ImportanceTask(belief, observation or no_news(belief), reference, STREAM)


def forecast_task(rng, graph, horizon=1, lags=0, others=0, transition=False, shocks=None, **belief):
    """Discounts differ by series, and the first series has none."""
    predictors = np.column_stack([np.ones(graph.series), rng.normal(size=(graph.series, lags + others))])
    prior = random_belief(rng, graph, predictors.shape[1], **belief)
    discounts = rng.uniform(0.8, 0.99, (3, graph.series))
    discounts[:, 0] = 1
    matrix = 0.9 * np.eye(prior.mean.shape[1]) + 0.08 * rng.normal(size=prior.scale.shape) * (
        prior.scale != 0
    )
    dynamics = Dynamics(predictors.shape[1], *discounts, matrix if transition else None)
    return ForecastTask(prior, dynamics, predictors, lags, horizon, STREAM, shocks or Shocks())


def with_factors(rng, task):
    """Two general factors and two sectors, which leave some series out, and each series' own volatility."""
    series, predictors = task.predictors.shape
    columns = np.column_stack([np.tile([0, 1], (series, 1)), rng.choice([-1, 2, 3], series)])
    factors = FactorForecast(
        Loadings(rng.normal(size=columns.shape) * (columns >= 0), columns),
        rng.uniform(2, 30, series),
        np.linspace(0, 2, series),
        0.2 * rng.normal(size=(4, predictors)),
        rng.normal(size=(4, predictors)),
        *rng.uniform(0.3, 2, (2, 4)),
        np.corrcoef(rng.normal(size=(4, 12))),
        Constants(taper=20),  # Series up to this taper have a drag.
    )
    own = OwnVolatility(rng.uniform(0.5, 3, series), 0.1, 0.7) if task.shocks.tail_dof else None
    return replace(task, shocks=task.shocks._replace(own=own, factors=factors))


def frame(values):
    names = [f"S{j}" for j in range(values.shape[1])]
    return pd.DataFrame(values, pd.bdate_range("2021-01-04", periods=len(values)), names)


def factor_returns(days=80, series=4, seed=0):
    rng = np.random.default_rng(seed)
    return frame(0.01 * (rng.normal(size=(days, series)) + 0.7 * rng.normal(size=(days, 1))))


def settings(returns, training=30, preset="paper", **given):
    """A preset with few draws, trained on the first `training` days."""
    small = {"parents": 2, "draws": 200, "importance_draws": 1000, "threads": 1}
    return sgdlm.Config(preset=preset, train_until=returns.index[training - 1].date(), **small | given)


def run_analytic(returns, store=None, *, training, **given):
    """The default preset without importance draws, trained on the first `training` days."""
    quick = {"train_until": returns.index[training - 1].date(), "recouple": "analytic", "threads": 1}
    return sgdlm.run(returns, store, sgdlm.Config(**quick | given))


def run_on_prices(returns, blank=None, still=None, **given):
    """The same on 250 days of their prices, which are missing where `blank` and repeated where `still`."""
    prices = 100 * np.exp(returns.cumsum())
    prices = prices if still is None else prices.mask(still).ffill().bfill()
    prices = prices if blank is None else prices.mask(blank)
    dates = {"train_until": returns.index[250].date(), "until": returns.index[-1].date()}
    return sgdlm.run(
        sgdlm.read_returns(prices), config=dates | {"recouple": "analytic", "threads": 1} | given
    )


def flagged(result, flags):
    """(time, series) as a table: whether `status` has any of these flags."""
    return result["status"].to_pandas() & int(flags) != 0


def assert_forecasts_follow_status(result):
    expected = ~flagged(result, Status.NOT_LISTED | Status.WARMING_UP | Status.DELISTED).values
    for name in ("forecast_mean", "forecast_sd", "forecast_quantile", "min_variance_weight"):
        finite = np.isfinite(result[name].transpose(..., "time", "series").values)
        assert (finite == expected).all(), name
    assert np.isfinite(result["log_score"]).all()
