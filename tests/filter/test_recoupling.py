from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq
from scipy.special import digamma

from sgdlm.filter.recoupling import decouple, recouple
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.graph import Graph
from sgdlm.model.importance import Tally
from sgdlm.model.variational import fit_normal_gamma
from tests import cases

REPEATS = 30


def steps_d_and_e(naive, method, draws):
    return decouple(naive, recouple(naive, method, draws))


def flat(belief):
    return np.concatenate([part.ravel() for part in belief])


def repeated(graph, naive):
    """The mean over seeds of the posterior and log E|det|, and five of its standard errors."""
    results = [
        steps_d_and_e(cases.naive_posterior(graph, naive, seed), "importance", 20_000)
        for seed in range(REPEATS)
    ]
    assert {(result.diagnostics.method, result.diagnostics.trouble) for result in results} == {
        ("importance", "")
    }
    table = np.array([[*flat(result.belief), result.diagnostics.log_det] for result in results])
    return table.mean(axis=0), 5 * table.std(axis=0, ddof=1) / np.sqrt(REPEATS) + 1e-9


def test_importance_equals_the_closed_form_while_signs_hold():
    rng = np.random.default_rng(2)
    graph = cases.random_graph(rng, 6, 3, aggregates=1, fill=0.85)
    naive = cases.random_belief(rng, graph, size=0.3, spread=0.1, dof=(30, 60))
    exact = steps_d_and_e(cases.naive_posterior(graph, naive), "analytic", 100)
    assert exact.diagnostics.method == "analytic"
    mean, margin = repeated(graph, naive)
    assert (np.abs(mean - [*flat(exact.belief), exact.diagnostics.log_det]) < margin).all()
    assert (np.abs(mean[:-1] - flat(naive)) > 5 * margin[:-1]).any()


def cycle_by_quadrature(naive):
    """The fit and log E|1 − γ₀γ₁|, on a grid of equal probabilities. Given γ, the rest is conjugate."""
    grid = [stats.t.ppf((np.arange(3000) + 0.5) / 3000, dof) for dof in naive.dof]
    gammas = [naive.mean[j, 1] + np.sqrt(naive.scale[j, 1, 1]) * grid[j] for j in range(2)]
    weights, fits = np.abs(1 - np.outer(*gammas)), []
    for j, (mean, scale, dof, variance) in enumerate(zip(*naive, strict=True)):
        margin, slope = weights.sum(axis=1 - j) / weights.sum(), scale[1] / scale[1, 1]
        rate = variance * (dof + grid[j] ** 2) / 2
        tilted = margin * (dof + 1) / 2 / rate
        states, precision = mean + np.outer(gammas[j] - mean[1], slope), tilted.sum()
        centre = tilted @ states / precision
        spread = (tilted * (states - centre).T) @ (states - centre) + (
            scale - np.outer(slope, scale[1])
        ) / variance
        gap = np.log(precision) - digamma((dof + 1) / 2) + margin @ np.log(rate)
        fitted = brentq(lambda n, gap=gap: np.log(n / 2) - digamma(n / 2) - gap, 0.1, 1e3)
        fits.append((centre, spread / precision, fitted, 1 / precision))
    return np.array([*flat(NormalGamma(*map(np.array, zip(*fits, strict=True)))), np.log(weights.mean())])


@pytest.mark.parametrize("mean", [(0.9, 0.7), (1.5, 1.1), (1.0, 0.9999)])
def test_importance_equals_quadrature_when_signs_change(mean):
    naive = cases.cycle_belief(mean, spread=0.5)
    assert cases.naive_posterior(cases.CYCLE, naive).sample(1000).sign_flips > 0.15
    estimate, margin = repeated(cases.CYCLE, naive)
    expected = cycle_by_quadrature(naive)
    assert (np.abs(estimate - expected) < margin + 5e-4 * np.abs(expected)).all()
    assert (np.abs(estimate[:-1] - flat(naive)) > 5 * margin[:-1]).any()


@pytest.mark.parametrize("offset", [-40.0, -8.0, 8.0, 40.0])
def test_a_badly_scaled_reference_changes_nothing(offset):
    naive = cases.cycle_belief((0.9, 0.7), spread=0.5)
    posterior, task = cases.naive_posterior(cases.CYCLE, naive), cases.importance_task(cases.CYCLE, naive)

    def sums_with(reference):
        return posterior.engine.importance_sums(
            posterior.plan, replace(task, reference=reference), range(2000)
        )

    good = sums_with(task.reference._replace(control=0.0))
    assert good.better_reference() is None
    again = sums_with(
        sums_with(task.reference._replace(log_det=task.reference.log_det + offset)).better_reference()
    )
    assert again.tallies[:, Tally.LARGEST_LOG_WEIGHT].max() == pytest.approx(0, abs=1e-5)
    assert_allclose(flat(fit_normal_gamma(naive, again)), flat(fit_normal_gamma(naive, good)), rtol=1e-4)
    assert again.ess == pytest.approx(good.ess)
    assert again.log_mean_absolute_det(-1.0) == pytest.approx(good.log_mean_absolute_det(-1.0))


def random_case(rng, kind):
    series = rng.integers(2, 6) if kind == "small" else rng.integers(6, 30)
    graph = cases.random_graph(rng, series, min(series - 1, rng.integers(1, 4)), int(kind == "market"))
    if kind == "market":
        graph = Graph(np.full((series, 1), series), graph.aggregates)
    dof = rng.choice([3.0, 5.0, 10.0, 50.0])
    spread = np.exp(rng.uniform(np.log(0.01), np.log(0.7)))
    naive = cases.random_belief(rng, graph, size=rng.uniform(0, 0.6), spread=spread, dof=(dof, dof))
    if kind in ("market", "nearly singular"):
        rows = 1 - np.exp(rng.uniform(np.log(0.005), np.log(0.5)))
        naive.mean[:, 1:] = rows * rng.dirichlet(np.ones(graph.slots), series)
    return graph, naive


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["small", "sparse", "nearly singular", "market"])
def test_the_closed_form_gives_way_when_signs_change(kind):
    rng, missed, served = np.random.default_rng(0), [], []
    for case in range(150):
        graph, naive = random_case(rng, kind)
        result = steps_d_and_e(cases.naive_posterior(graph, naive), "analytic", 1000)
        served.append(result.diagnostics.method == "analytic")
        assert served[-1] or result.diagnostics.trouble
        if served[-1]:
            dets = cases.determinants(graph, cases.belief_draws(rng, naive, 1500)[0])
            if (flips := np.mean(dets * cases.determinants(graph, naive.mean) < 0)) > 0.025:
                missed.append((case, flips))
    assert not missed
    assert 0.1 < np.mean(served) < 0.9


def test_a_collapsed_sample_is_recorded():
    rng = np.random.default_rng(0)
    graph = cases.random_graph(rng, 100, 5)
    result = steps_d_and_e(
        cases.naive_posterior(graph, cases.random_belief(rng, graph, spread=1.5)), "importance", 1000
    )
    assert result.diagnostics.ess < 20
    assert "collapsed" in result.diagnostics.trouble
    assert np.isfinite(flat(result.belief)).all()
