"""Forecasts are calibrated for outcomes from a separate simulator of the model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sgdlm.engines.plan import make_plan
from tests import cases


def outcomes(rng, graph, task, count):
    """(horizon, count, m), from the paper's equations with NumPy's generator."""
    prior, dynamics, split = task.prior, task.dynamics, task.dynamics.predictors
    innovation = np.zeros_like(prior.scale)
    innovation[:, :split, :split] = prior.scale[:, :split, :split] * (1 - dynamics.delta_phi)[:, None, None]
    innovation[:, split:, split:] = prior.scale[:, split:, split:] * (1 - dynamics.delta_gamma)[:, None, None]
    states, precision = cases.belief_draws(rng, prior, count)
    regressors, dof, beta, path = np.tile(task.predictors, (count, 1, 1)), prior.dof, dynamics.beta, []
    for _ in range(task.horizon):
        shocks = (regressors * states[..., :split]).sum(-1) + rng.normal(
            size=precision.shape
        ) / precision**0.5
        matrix = np.eye(graph.series) - cases.gamma_matrix(graph, states)
        path.append(np.linalg.solve(matrix, shocks[..., None])[..., 0])
        regressors[..., 2], regressors[..., 1] = regressors[..., 1].copy(), path[-1]
        dof = dof + 1  # The day has been observed.
        precision = precision * rng.beta(beta * dof / 2, (1 - beta) * dof / 2 + 1e-9, precision.shape) / beta
        dof = beta * dof
        drift = cases.normal_draws(rng, innovation, count) / np.sqrt(precision * prior.variance)[..., None]
        states = np.einsum("jab,njb->nja", dynamics.transition, states) + drift
    return np.array(path)


def smallest_p_value(draws, truth):
    """Of the PITs of each series and of their sum. Both samples are finite, so the test has two."""
    views = np.vstack([np.eye(len(draws)), np.ones(len(draws))])
    return min(stats.ks_2samp(view @ draws, truth @ view, method="asymp").pvalue for view in views)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5])
def test_pits_are_uniform(engine, horizon):
    rng = np.random.default_rng(5)
    graph = cases.random_graph(rng, 5, 2, aggregates=1, fill=0.9)
    task = cases.forecast_task(
        rng, graph, horizon, lags=2, others=1, transition=True, size=0.3, spread=0.2, dof=(4, 9)
    )
    plan, truth = make_plan(graph), outcomes(rng, graph, task, 40_000)[-1]
    assert smallest_p_value(engine.forecast(plan, task, range(100_000))[-1], truth) > 1e-4
    if horizon > 1:
        frozen = replace(task, dynamics=replace(task.dynamics, beta=np.ones(5)))
        assert smallest_p_value(engine.forecast(plan, frozen, range(100_000))[-1], truth) < 1e-4
