import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

from sgdlm.evaluation.baselines.shock_sums import ShockSums
from sgdlm.evaluation.baselines.student import Student
from sgdlm.evaluation.baselines.whitened import Whitened
from sgdlm.forecasts.probabilities import PROBABILITIES

SHOCK, ERROR = stats.gamma(10, scale=0.1), stats.t(5, scale=np.sqrt(0.54))


def case(series):
    rng = np.random.default_rng(series)
    data = (rng.normal(size=(3 * series, series)) + rng.normal(size=(3 * series, 1))) * rng.random(series)
    covariance = data.T @ data / len(data)
    return Whitened(Student(np.zeros(series), covariance * 10 / 12, 12)), covariance, 1.5 * data[0]


def mixing(covariance):
    sd = np.sqrt(np.diag(covariance))
    return sd[:, None] * linalg.sqrtm(covariance / np.outer(sd, sd))


@pytest.mark.parametrize(("series", "gaps"), [(1, 0), (2, 0), (5, 2), (80, 0)])
def test_the_density_matches_a_matrix_root_and_quadrature(series, gaps):
    forecast, covariance, outcome = case(series)
    outcome[:gaps] = np.nan
    matrix = mixing(covariance[gaps:, gaps:])
    white, shocks = np.linalg.solve(matrix, outcome[gaps:]), np.linspace(1e-3, 6, 3000)
    given = np.prod(np.sqrt(shocks) * ERROR.pdf(np.outer(white, np.sqrt(shocks))), axis=0)
    expected = np.log(integrate.simpson(given * SHOCK.pdf(shocks), x=shocks) / np.linalg.det(matrix))
    assert forecast.log_density(outcome, ~np.isnan(outcome)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("value", [-25, -6, -1.3, 0, 0.2, 2.5])
def test_one_error_matches_quadrature(value):
    expected = SHOCK.expect(lambda g: ERROR.cdf(value * np.sqrt(g)))
    assert ShockSums.of(np.array([[-3.0]])).cdf(np.array([value]))[0] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("series", [3, 20])
def test_margins_and_the_average_are_those_of_draws(series):
    forecast, covariance, outcome = case(series)
    rng, count = np.random.default_rng(0), 300_000
    draws = ERROR.rvs((count, series), rng) @ mixing(covariance).T / np.sqrt(SHOCK.rvs((count, 1), rng))
    among, summaries = np.arange(series) > 0, forecast.summaries(2)

    def assert_share(below, expected):
        assert (abs(below.mean(axis=0) - expected) < 4.5 * np.sqrt(expected * (1 - expected) / count)).all()

    assert_allclose(summaries.sd[1], draws.std(axis=0), 0.02)
    assert_share(draws[..., None] < summaries.quantiles[1], np.array(PROBABILITIES))
    assert_share(draws < outcome, forecast.pit(outcome))
    assert_share(draws @ among < outcome @ among, forecast.average_pit(outcome, among))
