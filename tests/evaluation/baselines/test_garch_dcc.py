import numpy as np
import pytest
from arch import arch_model
from arch.univariate.base import ARCHModel
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sgdlm
from sgdlm.evaluation.baselines.copula import Copula
from sgdlm.evaluation.baselines.dcc import Dcc, shrunk
from sgdlm.evaluation.baselines.garch import TYPICAL, Garch, expected_variances
from sgdlm.evaluation.baselines.student import Student
from sgdlm.evaluation.study.baselines import update_baseline
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.store.reader import open_store
from tests.cases import assert_forecasts_follow_status, factor_returns, settings

CORRELATION = np.array([[1, 0.6, 0.3], [0.6, 1, -0.1], [0.3, -0.1, 1]])
DOFS, VARIANCE = np.array([3.0, 6.0, 40.0]), np.array([1.0, 4.0, 0.5])
MARGINS = stats.t(DOFS, scale=np.sqrt(VARIANCE * (DOFS - 2) / DOFS))


def copula():
    parameters = np.vstack([np.tile(TYPICAL[:4, None], 3), DOFS])
    return Copula(parameters, VARIANCE, Student(np.zeros(3), CORRELATION, 8.0))


def test_variances_follow_archs_own_fit_recursion_and_forecast():
    rng, variance, returns = np.random.default_rng(0), 1.0, []
    for error in rng.standard_t(7, 900) * np.sqrt(5 / 7):
        returns.append(error * np.sqrt(variance))
        variance = 0.05 + (0.05 + 0.15 * (error < 0)) * returns[-1] ** 2 + 0.82 * variance
    returns = np.array(returns)
    returns[[100, 850]] = np.nan
    past = Garch.unfitted(returns[:800, None] / 100)
    margins, _, failed = past.refitted(np.arange(1), np.datetime64("2020-01-01"))
    for value in returns[800:, None] / 100:
        margins = margins.after(value)
    model = arch_model(returns[~np.isnan(returns)], mean="Zero", o=1, dist="t")
    fit = model.fit(last_obs=799, disp="off")
    assert not failed
    # α is near zero here, and where the optimiser stops depends on the processor's rounding.
    assert_allclose(margins.parameters[:, 0] * [1e4, 1, 1, 1, 1], fit.params, rtol=5e-3, atol=5e-5)
    ours = expected_variances(margins.parameters, margins.variance, 5)[:, 0]
    assert_allclose(1e4 * ours, fit.forecast(horizon=5).variance.values[-1], 1e-3)


@pytest.mark.parametrize(
    ("steps", "status", "shift", "kept"),
    [(100, 8, 0, True), (1, 8, 0, False), (100, 9, 0, False), (100, 8, 2, False), (100, 8, -1, False)],
)
def test_a_stalled_fit_is_kept_only_at_a_feasible_maximum(monkeypatch, steps, status, shift, kept):
    margins = Garch.unfitted(np.random.default_rng(0).standard_t(4, (600, 1)) / 100)
    due = np.arange(1), np.datetime64("2020-01-02")
    fit, converged = ARCHModel.fit, margins.refitted(*due)[0]

    def stalling(*given, **named):
        result = fit(*given, **named, options={"maxiter": steps})
        result.optimization_result.status = status
        result.params["gamma[1]"] += shift
        return result

    monkeypatch.setattr(ARCHModel, "fit", stalling)
    stalled, _, failed = margins.refitted(*due)
    assert failed == ([] if kept else [0])
    assert np.array_equal(stalled.parameters, converged.parameters) == kept


@pytest.mark.parametrize("spell", [1, 4])
def test_the_variance_of_a_series_that_seldom_moves_does_not_collapse(spell):
    rng = np.random.default_rng(0)
    moves = np.repeat(rng.random((1600 // spell, 6)) < 0.28, spell, axis=0)
    past = Garch.unfitted(moves * rng.normal(0, 0.01, moves.shape))
    margins, residuals, _ = past.refitted(np.arange(6), np.datetime64("2020-01-02"))
    assert_allclose(np.log(margins.variance), np.log(0.28 * 0.01**2), atol=3)  # A collapse is about -18.
    assert np.abs(list(residuals.values())).max() < 20


def test_one_huge_return_or_a_change_of_scale_is_still_fitted():
    returns = np.random.default_rng(0).standard_t(5, (1000, 3)) / 100
    returns[500, 0] = 3
    returns[:500, 1] *= 10
    returns[500:, 2] *= 10
    assert Garch.unfitted(returns).refitted(np.arange(3), np.datetime64("2020-01-02"))[2] == []


def test_a_failed_fit_is_named_and_typical_parameters_serve(tmp_path, monkeypatch):
    fit, returns = ARCHModel.fit, factor_returns(280, 2)
    monkeypatch.setattr(
        ARCHModel, "fit", lambda *given, **named: fit(*given, **named, options={"maxiter": 1})
    )
    with pytest.warns(sgdlm.SgdlmWarning, match="no sound fit was found for S0, S1"):
        update_baseline("garch-dcc", returns, tmp_path / "s", settings(returns, 270))
    store = open_store(tmp_path / "s")
    assert_forecasts_follow_status(store)
    assert_allclose(store.forecast_quantile[-1, 0, :, 0] / store.forecast_sd[-1, 0], -3.7074 / 1.5**0.5, 1e-4)


@pytest.mark.parametrize("among", [[True, True, True], [True, False, True], [False, True, False]])
def test_the_copulas_density_matches_scipy(among):
    among = np.array(among)
    outcome = np.where(among, [-4, 1, 0.3], np.nan)
    scores = stats.t(8).ppf(MARGINS.cdf(outcome))[among]
    joint = stats.multivariate_t(shape=CORRELATION[among][:, among], df=8).logpdf(scores)
    expected = joint - stats.t(8).logpdf(scores).sum() + MARGINS.logpdf(outcome)[among].sum()
    assert copula().log_density(outcome, among) == pytest.approx(expected)
    assert_allclose(copula().pit(outcome), MARGINS.cdf(outcome))


def test_the_copulas_summaries_and_average_match_scipy_and_draws():
    forecast, everyone = copula(), np.ones(3, dtype=bool)
    quantiles = forecast.summaries(2).quantiles[0]
    assert_allclose(quantiles.T, MARGINS.ppf(np.c_[list(PROBABILITIES)]), atol=1e-12)
    weights = np.linalg.solve(CORRELATION * np.sqrt(np.outer(VARIANCE, VARIANCE)), np.ones(3))
    assert_allclose(forecast.min_variance_weights(everyone), weights / weights.sum())
    scores = stats.multivariate_t(shape=CORRELATION, df=8, seed=0).rvs(100_000)
    totals = MARGINS.ppf(stats.t(8).cdf(scores)).sum(axis=1)
    for share, tolerance in ((0.005, 0.0015), (0.025, 0.003), (0.3, 0.007), (0.9, 0.005)):
        outcome = np.full(3, np.quantile(totals, share) / 3)
        assert forecast.average_pit(outcome, everyone) == pytest.approx(share, abs=tolerance)


def test_correlations_follow_the_textbook_recursion():
    residuals, members = (100 * factor_returns(90).values).astype(np.float32), np.array([0, 1, 3])
    model = Dcc.of(residuals[:70], members)
    products = target = model.target
    for z in residuals[:, members].astype(float):
        products = 0.007 * target + 0.003 * np.outer(z, z) + 0.99 * products
    for z in residuals[70:].astype(float):
        model = model.after(z, members)
    assert_allclose(model.products, products)
    assert_array_equal(model.residuals, residuals)


def test_a_late_listing_keeps_most_of_its_correlation():
    rng = np.random.default_rng(0)
    residuals = ((rng.normal(size=(1000, 10)) + rng.normal(size=(1000, 1))) / np.sqrt(2)).astype(np.float32)
    residuals[:900, 0] = np.nan
    assert Dcc.of(residuals, np.arange(10)).target[0, 1:].mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("days", [60, 300])
def test_shrinkage_comes_near_the_best_eigenvalues_for_the_samples_vectors(days):
    truth = np.repeat([1.0, 3.0, 10.0], [20, 40, 40])
    data = np.random.default_rng(0).normal(size=(days, 100)) * np.sqrt(truth)
    sample = data.T @ data / days
    vectors = np.linalg.eigh(sample)[1]
    best = vectors * (truth @ vectors**2) @ vectors.T
    assert np.linalg.norm(shrunk(sample, days) - best) < 0.25 * np.linalg.norm(sample - best)
