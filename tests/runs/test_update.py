"""The whole filter, through `sgdlm.run`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from tests.cases import factor_returns, frame, settings

NEVER = "2100-01-01"
pytestmark = pytest.mark.filterwarnings("ignore:forecast_from .* no forecast yet")


def run(returns, store=None, **given):
    return sgdlm.run(returns, store, settings(returns, **given))


def predictor_file(folder, returns, values):
    pd.DataFrame({"x": values}, returns.index.rename("date")).to_csv(folder / "predictors.csv")
    return folder / "predictors.csv"


def textbook_forecasts(values, regressors, matrix, delta, beta):
    """West and Harrison's discounted DLM with an unknown variance, from the paper's first prior."""
    a, r, n, s = np.zeros(3), np.diag([1e-4, 0.01, 0.01]), 5, 1e-3
    for y, f in zip(values, regressors, strict=True):
        e, q = y - f @ a, f @ r @ f + s
        yield n, f @ a, np.sqrt(q)
        gain, new = r @ f / q, s + s / (n + 1) * (e**2 / q - 1)
        m, c = a + gain * e, new / s * (r - np.outer(gain, gain) * q)
        a, r, n, s = matrix @ m, matrix @ c @ matrix.T / delta, beta * (n + 1), new


@pytest.mark.parametrize("recouple", ["importance", "analytic", "none"])
def test_one_series_is_a_textbook_dlm(recouple, tmp_path):
    returns, x, draws = factor_returns(series=1), np.random.default_rng(1).normal(size=80), 20_000
    y, matrix = returns["S0"].values, np.array([[0.9, 0.01, 0], [0, 0.95, 0], [0, 0, 1]])
    model = {
        "evolution": matrix[:2, :2].tolist(),
        "series_discounts": {"S0": {"delta_phi": 0.9, "beta": 0.93}},
    }
    result = run(
        returns,
        recouple=recouple,
        lags=1,
        predictors=predictor_file(tmp_path, returns, x),
        draws=draws,
        **model,
    )
    regressors = np.column_stack([np.ones(50), y[29:-1], x[29:-1]])
    exact = stats.t(*np.array(list(textbook_forecasts(y[30:], regressors, matrix, 0.9, 0.93))).T)
    assert_allclose(result["log_score"], exact.logpdf(y[30:]), rtol=1e-9)
    assert_allclose(result["pit"][1:, 0], exact.cdf(y[30:])[1:], atol=2.2 / np.sqrt(draws))
    reached = exact.cdf(np.roll(result["forecast_quantile"].values[:, 0, 0], 1, axis=0).T)[:, 1:]
    assert np.abs(reached - result["probability"].values[:, None]).max() < 2.4 / np.sqrt(draws)


@pytest.mark.slow
def test_forecasts_are_calibrated_on_data_from_the_model():
    rng, days = np.random.default_rng(0), 1300
    gamma = np.array([[0, 0.5, 0, 0], [0, 0, -0.4, 0], [0.6, 0, 0, 0.3], [0.4, 0, 0, 0]])
    # On this scale the first prior is vague, which matters because nothing is forgotten here.
    values = np.zeros((days, 4))
    for day in range(1, days):
        values[day] = np.linalg.solve(np.eye(4) - gamma, 0.3 * values[day - 1] + rng.normal(0.06, 0.3, 4))
    returns = frame(values)
    parents = {f"S{j}": [f"S{k}" for k in np.flatnonzero(row)] for j, row in enumerate(gamma)}
    static = {"delta_phi": 1, "delta_gamma": 1, "beta": 1, "forecast_from": returns.index[500].date()}
    static |= {"recouple": "analytic", "percent": False}
    result = run(returns, parents=parents, lags=1, horizon=5, draws=1000, **static)
    assert_allclose(result["coefficient"][-1, :, 0], [0.5, -0.4, 0.6, 0.4], atol=0.12)
    for pit in [*result["pit"].values.T, result["market_pit"].values]:
        assert stats.kstest(pit[~np.isnan(pit)], "uniform").pvalue > 1e-3
    scores = sgdlm.evaluate(result)
    level = scores["level"].values
    # The series and neighbouring days are dependent, so count each day once.
    assert (
        np.abs(scores["coverage"].values[[0, 4]] - level) < 3.5 * np.sqrt(level * (1 - level) / 795)
    ).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jumps of more than", "ignore:moves that fit a split")
def test_the_log_score_is_a_density():
    returns = factor_returns(days=45, series=2)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    # Whitened axes and a tangent map put the few nodes where the mass is.
    axes = np.linalg.cholesky(np.cov(returns.values[30:].T)) * 1.5
    points, widths = np.tan(nodes * np.pi / 2), weights * np.pi / 2 / np.cos(nodes * np.pi / 2) ** 2
    total = 0
    for i, j in np.ndindex(10, 10):
        returns.iloc[-1] = axes @ points[[i, j]]
        scores = run(returns, priors="scaled", recouple="none", forecast_from=NEVER)["log_score"]
        total += np.exp(scores.values[-1]) * widths[i] * widths[j] * np.linalg.det(axes)
    assert total == pytest.approx(1, abs=0.005)


@pytest.mark.slow
def test_lags_and_predictors_are_used(tmp_path):
    x, noise = np.random.default_rng(0).normal(0, 0.01, (2, 400))
    values = np.zeros((400, 1))
    for day in range(2, 400):
        values[day] = x[day - 1] - 0.6 * values[day - 2] + 0.3 * noise[day]
    returns = frame(values)
    result = run(returns, lags=2, predictors=predictor_file(tmp_path, returns, x), priors="scaled")
    predictable = x[-101:-1] - 0.6 * values[-102:-2, 0]
    assert np.std(result["forecast_mean"].values[-101:-1, 0, 0] - predictable) < 0.15 * predictable.std()


def test_no_day_sees_the_future(tmp_path):
    returns, x = factor_returns(), np.random.default_rng(1).normal(size=80)
    model = {"lags": 2, "horizon": 3, "priors": "scaled"}
    before = run(returns, predictors=predictor_file(tmp_path, returns, x), **model)
    returns.iloc[50:], x[50:] = -2 * returns.iloc[50:], 5.0
    after = run(returns, predictors=predictor_file(tmp_path, returns, x), **model)
    xr.testing.assert_equal(before.isel(time=slice(20)), after.isel(time=slice(20)))
    assert (before["forecast_mean"][20] != after["forecast_mean"][20]).all()


@pytest.mark.parametrize("recouple", ["importance", "analytic"])
def test_a_resumed_run_equals_one_made_at_once(recouple, tmp_path):
    returns = factor_returns(days=105)
    model = {
        "recouple": recouple,
        "aggregates": {"market": dict.fromkeys(returns, 0.25)},
        "parents": {"S0": ["market", "S1"], "S1": ["S0"], "S3": ["market"]},
        "predictors": predictor_file(tmp_path, returns, np.random.default_rng(1).normal(size=105)),
        "evolution": [[0.9, 0.01], [0.0, 1.0]],
        "forecast_from": returns.index[35].date(),
        "lags": 2,
        "horizon": 2,
    }
    for days, threads in [(31, 1), (36, 2), (94, 3), (105, 1), (105, 1)]:
        resumed = run(returns[:days], tmp_path / "store.zarr", threads=threads, **model)
    xr.testing.assert_equal(resumed.load(), run(returns, **model))


def test_a_collapsed_sample_is_stored_and_warned_about():
    with pytest.warns(sgdlm.SgdlmWarning, match="effective sample size collapsed"):
        result = run(
            factor_returns(40, 150), parents=20, delta_gamma=0.6, importance_draws=100, forecast_from=NEVER
        )
    assert result["ess"].min() < 5
    assert np.isfinite(result["log_score"]).all()


def test_leaving_the_closed_form_is_stored_and_warned_about():
    with pytest.warns(sgdlm.SgdlmWarning, match="sign is uncertain"):
        result = run(factor_returns(series=2), recouple="analytic", delta_gamma=0.7, forecast_from=NEVER)
    assert set(result["recoupling"].values) == {"analytic", "importance"}
    assert np.isfinite(result["ess"].values[result["recoupling"].values == "importance"]).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"parents": {"S0": ["nobody"]}}, "nobody"),
        ({"parents": {"nobody": ["S0"]}}, "nobody"),
        ({"parents": {"S0": ["S0"]}}, "own parent"),
        ({"parents": {"S0": ["all"]}, "aggregates": {"all": {"S0": 1}}}, "S0"),
        ({"parents": {"S0": ["S1", "S1"]}}, "twice"),
        ({"aggregates": {"S0": {"S1": 1}}}, "aggregate S0"),
        ({"aggregates": {"all": {"nobody": 1}}}, "nobody"),
        (
            {"aggregates": {"all": {"S0": 1, "S1": 1}}, "parents": {"S0": ["all"]}, "recouple": "none"},
            "singular",
        ),
        ({"series_discounts": {"nobody": {"beta": 0.9}}}, "nobody"),
        ({"evolution": np.eye(9).tolist()}, "9 rows"),
        ({"evolution": [[1, 1], [1, 1]]}, "singular"),
        ({"training": 5}, "too little history"),
        ({"lags": 29}, "too little history"),
        ({"training": 80}, "no day follows"),
    ],
)
def test_bad_settings_give_one_line_and_no_store(given, message, tmp_path):
    with pytest.raises(sgdlm.InputError, match=message) as error:
        run(factor_returns(), tmp_path / "store.zarr", **given)
    assert "\n" not in str(error.value)
    assert not (tmp_path / "store.zarr").exists()


def test_a_store_keeps_its_model(tmp_path):
    returns = factor_returns(days=40)
    run(returns[:35], tmp_path / "store.zarr")
    with pytest.raises(sgdlm.InputError, match="beta"):
        run(returns, tmp_path / "store.zarr", beta=0.9)
