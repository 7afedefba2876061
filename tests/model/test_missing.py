"""Days with gaps, against conditioning a dense normal distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sgdlm.model.dlm import predict, student_log_density, update
from sgdlm.model.missing import PartialDay
from tests.cases import determinants, gamma_matrix, random_belief, random_graph


@pytest.fixture(params=[(0, 0), (0, 1), (0, 3), (2, 1), (2, 3), (2, 6)], ids=str)
def day(request):
    aggregates, gaps = request.param
    rng = np.random.default_rng(gaps)
    graph = random_graph(rng, 7, 4, aggregates, fill=0.8)
    prior = random_belief(rng, graph, predictors=2, size=0.3, spread=1e-6, dof=(1e7, 2e7))
    known = rng.permutation(7) >= gaps
    returns = np.where(known, rng.normal(size=7), np.nan)
    return PartialDay(graph, prior, rng.normal(size=(7, 2)), returns, known)


def joint(day, variance):
    inverse = np.linalg.inv(np.eye(7) - gamma_matrix(day.graph, day.prior.mean))
    return inverse @ np.vecdot(day.predictors, day.prior.mean[:, :2]), inverse * variance @ inverse.T


def conditional(day, variance):
    mean, covariance = joint(day, variance)
    gain = np.linalg.solve(covariance[day.known][:, day.known], covariance[day.known]).T
    return mean + gain @ (day.returns - mean)[day.known], covariance - gain @ covariance[day.known]


def test_gaps_are_filled_with_their_conditional_mean(day):
    assert_allclose(day.filled, conditional(day, day.prior.variance)[0], atol=1e-10)


def test_a_child_sees_its_parents_given_every_equation_but_its_own(day):
    observation, rows = day.for_learning(), np.eye(7) - gamma_matrix(day.graph, day.prior.mean)
    nodes = np.vstack([np.eye(7), day.graph.aggregates, np.zeros(7)])
    for j in np.flatnonzero(day.known):
        # An equation with boundless noise says nothing.
        mean, covariance = conditional(day, np.where(np.arange(7) == j, 1e8, day.prior.variance))
        assert_allclose(observation.regressors[j, 2:], nodes[day.graph.parents[j]] @ mean, atol=1e-5)
        noise = 1 + rows[j] @ covariance @ rows[j] / day.prior.variance[j]
        assert_allclose(observation.noise[j], noise, rtol=1e-5)


def test_a_missing_series_learns_nothing(day):
    for after, before in zip(update(day.prior, day.for_learning()), day.prior, strict=True):
        assert_allclose(after[~day.known], before[~day.known], rtol=1e-14)


def test_a_sharp_prior_gives_the_normal_density_of_the_observed_block(day):
    error, spread, _ = predict(day.prior, day.as_complete)
    margins = student_log_density(error[day.known], spread[day.known], day.prior.dof[day.known])
    score = np.log(abs(determinants(day.graph, day.prior.mean))) + margins.sum() + day.log_gap_factor()
    mean, covariance = joint(day, day.prior.variance)
    exact = stats.multivariate_normal(mean[day.known], covariance[day.known][:, day.known])
    assert score == pytest.approx(exact.logpdf(day.returns[day.known]), abs=1e-4)
