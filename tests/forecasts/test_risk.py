import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sgdlm
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.samples.request import HeldPortfolios
from sgdlm.evaluation.backtest import exceedance_tests
from sgdlm.forecasts.risk import risk_figures

SIGMA = 1e-6 * np.array([[4.0, 1, 1, 0.5], [1, 2, 0.3, 0.2], [1, 0.3, 3, 1], [0.5, 0.2, 1, 5]])
NAMES = list("ABCD")
LABELLED = xr.DataArray(SIGMA, {"series": NAMES, "other_series": NAMES})


def figures(paths, weights):
    books = HeldPortfolios(np.array([weights], dtype=float), tuple(range(1, len(paths) + 1)))
    return risk_figures(sample_of(paths.astype(np.float32), books)).isel(portfolio=0)


def test_compounding_gives_the_lognormal_figures():
    result = figures(np.random.default_rng(0).normal(0, 0.1, (4, 1, 200_000)), [1.0]).sel(horizon=4)
    p = result["probability"].values
    z = stats.norm.ppf(p)
    assert_allclose(result["value_at_risk"], -np.expm1(0.2 * z), rtol=0.01)
    assert_allclose(result["expected_shortfall"], 1 - np.exp(0.02) * stats.norm.cdf(z - 0.2) / p, rtol=0.01)
    assert_allclose(result["mean"], np.expm1(0.02), atol=0.0015)


def test_a_total_loss_in_the_whole_tail_has_its_contribution():
    paths = np.random.default_rng(0).normal(0, 0.1, (1, 1, 2000))
    paths[..., :400] = -200
    assert_allclose(figures(paths, [1.0])["value_at_risk_contribution"], 1)


def test_contributions_are_the_normal_ones_and_add_up_despite_a_wild_draw():
    paths = np.random.default_rng(1).multivariate_normal(np.zeros(4), SIGMA, 200_000).T[None]
    paths[0, :2, 0] = 1e6
    weights = np.array([0.8, -0.9, 0, 0.5])
    result = figures(paths, weights).isel(horizon=0)
    shares = weights * (SIGMA @ weights) / (weights @ SIGMA @ weights)
    assert_allclose(result["sd"] ** 2, weights @ SIGMA @ weights, rtol=0.01)
    for name in ("sd", "value_at_risk", "expected_shortfall"):
        parts = result[f"{name}_contribution"] / result[name]
        assert_allclose(parts.sum("series"), 1, rtol=1e-9)
        assert abs(parts - shares).max() < 0.03


def test_standard_errors_match_the_scatter_of_repeats():
    rng = np.random.default_rng(2)
    repeats = xr.concat([figures(0.01 * rng.standard_t(5, (1, 1, 5000)), [1.0]) for _ in range(150)], "run")
    for name in ("value_at_risk", "expected_shortfall"):
        assert_allclose(repeats[f"{name}_error"].mean("run"), repeats[name].std("run"), rtol=0.2)


def test_backtests_are_scipys_likelihood_ratio_tests():
    hits = np.array([0, 0, 1, 1, 0, 0, 0, 1, np.nan, 1, 0, 0, 0])
    number = stats.power_divergence([8, 4], [10.8, 1.2], lambda_=0)
    order = stats.chi2_contingency([[5, 2], [2, 1]], correction=False, lambda_=0)
    joint = np.exp(-(number.statistic + order.statistic) / 2)
    assert_allclose(exceedance_tests(hits, 0.1), [12, 4, number.pvalue, order.pvalue, joint])
    assert_allclose(exceedance_tests(np.zeros(250), 0.01)[3:], [1, 0.99**250])


def test_weights_match_a_numerical_optimiser():
    mean = np.array([1.0, 2, 4, 3])
    by_name = dict(zip(NAMES[::-1], mean[::-1], strict=True))
    cases = [
        ({}, [], []),
        ({"mean": by_name, "target_return": 3.5}, [mean], [3.5]),
        ({"neutral_to": "A"}, [1e6 * SIGMA[0], np.eye(4)[0]], [0, 0]),
        ({"neutral_to": {"B": 1, "A": 1}}, [1e6 * (SIGMA[0] + SIGMA[1])], [0]),
    ]
    for given, rows, values in cases:
        constraint = optimize.LinearConstraint([np.ones(4), *rows], [1, *values], [1, *values])
        best = optimize.minimize(lambda w: 1e6 * w @ SIGMA @ w, np.ones(4), constraints=constraint, tol=1e-12)
        assert_allclose(sgdlm.optimal_weights(LABELLED, **given), best.x, atol=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"target_return": 1},
        {"neutral_to": "Z"},
        {"mean": {"A": 1}, "target_return": 1},
        {"mean": dict.fromkeys(NAMES, 1), "target_return": 2},
    ],
)
def test_impossible_weights_are_refused(given):
    with pytest.raises(sgdlm.InputError):
        sgdlm.optimal_weights(LABELLED, **given)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_one_triangle_of_a_covariance_is_refused(blank):
    lower = LABELLED.where(np.tri(len(LABELLED), dtype=bool), blank)
    with pytest.raises(sgdlm.InputError, match="both of its triangles"):
        sgdlm.optimal_weights(lower)
