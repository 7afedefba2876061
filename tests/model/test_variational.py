from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import digamma

from sgdlm.engines.dense import DenseEngine
from sgdlm.engines.plan import make_plan
from sgdlm.engines.streams import PRECISION, Variates
from sgdlm.errors import NumericalError
from sgdlm.model.variational import fit_normal_gamma, solve_dof
from tests import cases


def test_newton_equals_a_root_finder():
    gaps = np.geomspace(1e-6, 1e3, 200)
    roots = [brentq(lambda n, gap=gap: np.log(n / 2) - digamma(n / 2) - gap, 1e-4, 1e7) for gap in gaps]
    assert_allclose(solve_dof(gaps), roots, rtol=1e-7)


@pytest.mark.parametrize("gap", [0.0, -0.1, np.nan, np.inf])
def test_an_impossible_gap_is_refused(gap):
    with pytest.raises(NumericalError, match="dof"):
        solve_dof(np.array([0.1, gap]))


def papers_fit(states, precision, weights):
    """Step E for one series, as the paper prints it."""
    size, mean_precision = states.shape[1], weights @ precision
    mean = (weights * precision) @ states / mean_precision
    centred = states - mean
    spread = (weights * precision * centred.T) @ centred
    excess = size - (weights * precision) @ np.vecdot(centred, centred @ np.linalg.inv(spread))
    constant = weights @ np.log(precision) - np.log(2 * mean_precision)
    dof = brentq(lambda n: np.log(n + excess) - digamma(n / 2) - excess / n + constant, 0.1, 1e4)
    variance = (dof + excess) / (dof * mean_precision)
    return mean, variance * spread, dof, variance


def test_fit_and_diagnostics_equal_the_papers_formulas_on_raw_draws():
    rng, draws = np.random.default_rng(0), range(700)
    graph = cases.random_graph(rng, 5, 2, aggregates=1)
    naive = cases.random_belief(rng, graph, spread=0.5)
    variates = Variates(cases.STREAM, draws, 5)
    precision = np.exp(variates.log_gamma(0, PRECISION, naive.dof / 2)) / naive.variance
    deviations = np.einsum("jab,njb->nja", np.linalg.cholesky(naive.scale), variates.normals(0, 3))
    states = naive.mean + deviations / np.sqrt(precision * naive.variance)[..., None]
    dets = cases.determinants(graph, states)
    weights = np.abs(dets) / np.abs(dets).sum()

    task = cases.importance_task(graph, naive)
    plain = replace(task, reference=task.reference._replace(control=0.0))
    sums = DenseEngine().importance_sums(make_plan(graph), plain, draws)
    fitted = fit_normal_gamma(naive, sums)
    for j in range(5):
        for part, expected in zip(fitted, papers_fit(states[:, j], precision[:, j], weights), strict=True):
            assert_allclose(part[j], expected, rtol=1e-6, atol=1e-8)
    assert sums.ess == pytest.approx(1 / (weights @ weights))
    assert sums.entropy == pytest.approx(weights @ np.log(len(draws) * weights))
    assert sums.sign_flips == np.mean(np.sign(dets) != task.reference.sign) > 0
