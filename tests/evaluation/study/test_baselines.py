import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from sgdlm.evaluation.study.baselines import update_baseline
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.store.reader import load_state, open_store
from tests.cases import assert_forecasts_follow_status, factor_returns, settings


def baseline(model, returns, store, **given):
    update_baseline(model, returns, store, settings(returns, horizon=2, **given))
    return open_store(store).load()


def assert_last_day_is_student(result, outcome, mean, scale, dof, rtol):
    issued, judged, spread = result.isel(time=-2, horizon=0), result.isel(time=-1), np.sqrt(np.diag(scale))
    margins, seen = stats.t(dof, mean, spread), ~np.isnan(outcome)
    joint = stats.multivariate_t(mean[seen], scale[seen][:, seen], dof)
    total = stats.t(dof, mean[seen].sum(), np.sqrt(joint.shape.sum()))
    weights = np.linalg.solve(scale, np.ones(len(scale)))
    assert_allclose(judged.log_score, joint.logpdf(outcome[seen]), rtol)
    assert_allclose(judged.pit, margins.cdf(outcome), rtol)
    assert_allclose(judged.market_pit, total.cdf(outcome[seen].sum()), rtol)
    assert_allclose(issued.forecast_sd, margins.std(), rtol)
    assert_allclose(issued.forecast_quantile.T, margins.ppf(np.c_[list(PROBABILITIES)]), rtol, 1e-9)
    assert_allclose(issued.min_variance_weight, weights / weights.sum(), rtol)


def test_the_wdlm_is_the_textbook_filter(tmp_path):
    returns = factor_returns()
    returns.iloc[-1, 1] = np.nan
    m, c, n, d = np.zeros(4), 0.001, 5, 0.5 * np.eye(4)
    for y in returns.values[30:-1]:
        e, q = y - m, c / 0.98 + 1
        m, c, n, d = m + e * (q - 1) / q, (q - 1) / q, 0.9975 * n + 1, 0.9975 * d + np.outer(e, e) / q
    result = baseline("wdlm", returns, tmp_path / "s")
    assert_last_day_is_student(result, returns.values[-1], m, (c / 0.98 + 1) * d / n, 0.9975 * n, 1e-6)
    sd = result.forecast_sd[-2].values
    assert_allclose((sd[1] / sd[0]) ** 2, (2 * c / 0.98 - c + 1) / (c / 0.98 + 1), 1e-6)


def test_the_ewma_matches_pandas_and_an_eigensolver(tmp_path):
    returns = factor_returns(200)
    past = returns.iloc[:-1]
    variance = 0.85 * (past**2).ewm(alpha=0.04).mean() + 0.15 * (past**2).ewm(alpha=0.003).mean()
    z = (past / np.sqrt(variance.shift())).clip(-4, 4).values[1:]
    products = z.T * 0.998 ** np.arange(len(z))[::-1] @ z
    correlation = products / np.sqrt(np.outer(np.diag(products), np.diag(products)))
    values, vectors = np.linalg.eigh(correlation)
    shrunk = 0.4 * correlation + 0.6 * values[-1] * np.outer(vectors[:, -1], vectors[:, -1])
    np.fill_diagonal(shrunk, 1)
    scale = shrunk * np.sqrt(np.outer(variance.iloc[-1], variance.iloc[-1])) * 10 / 12
    result = baseline("ewma", returns, tmp_path / "s")
    assert_last_day_is_student(result, returns.values[-1], np.zeros(4), scale, 12, 2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("model", ["wdlm", "ewma", "ewma-t", "garch-dcc"])
def test_a_ragged_market_is_scored_as_the_sgdlm_scores_it_and_resumes_exactly(model, tmp_path):
    returns = factor_returns(140, 7)
    returns.iloc[:50, 0] = returns.iloc[70:, 1] = returns.iloc[60:63, 2] = returns.iloc[100] = np.nan
    returns.iloc[40:58, 3] = returns.iloc[110, 2:] = 0
    returns["twin"] = returns["S4"]
    whole = baseline(model, returns, tmp_path / "whole")
    ours = sgdlm.run(returns, None, settings(returns, recouple="analytic"))
    xr.testing.assert_equal(whole[["status", "observed_count"]], ours[["status", "observed_count"]])
    xr.testing.assert_equal(whole[["pit", "market_pit"]].isnull(), ours[["pit", "market_pit"]].isnull())
    assert_forecasts_follow_status(whole)
    for day in (45, 61, 95, 139):
        parts = baseline(model, returns, tmp_path / "parts", until=pd.Timestamp(returns.index[day]).date())
    xr.testing.assert_identical(parts, whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_garch_dcc_refits_on_the_past_alone_and_resumes_across_a_refit(tmp_path):
    returns = factor_returns(560, 3) * np.exp(np.sin(np.arange(560) / 25))[:, None]
    whole = baseline("garch-dcc", returns, tmp_path / "whole", training=270)
    fitted = load_state(tmp_path / "whole")[1]["model.garch.fitted_on"]
    assert (fitted == returns.index[269] + pd.Timedelta(days=367)).all()  # the Monday after
    for days in (400, 531, 560):
        parts = baseline("garch-dcc", returns[:days], tmp_path / "parts", training=270)
    xr.testing.assert_identical(parts, whole)


def test_the_heavy_tailed_ewma_has_the_covariance_of_the_plain_one(tmp_path):
    plain, heavy = (baseline(model, factor_returns(), tmp_path / model) for model in ("ewma", "ewma-t"))
    shared = ["forecast_mean", "forecast_sd", "min_variance_weight"]
    xr.testing.assert_allclose(plain[shared], heavy[shared])
    assert (plain.log_score != heavy.log_score).all()


def test_another_model_or_horizon_is_refused(tmp_path):
    returns = factor_returns()
    baseline("ewma", returns, tmp_path / "s")
    with pytest.raises(sgdlm.InputError, match="holds the model 'ewma'"):
        baseline("wdlm", returns, tmp_path / "s")
    with pytest.raises(sgdlm.InputError, match="horizon is 2"):
        update_baseline("ewma", returns, tmp_path / "s", sgdlm.Config(horizon=3))


def test_what_needs_an_sgdlm_refuses_a_baseline(tmp_path):
    baseline("ewma", factor_returns(), tmp_path / "s")
    for ask in (
        sgdlm.simulate,
        sgdlm.covariance,
        sgdlm.posterior,
        lambda store: sgdlm.risk(store, {"S0": 1}),
    ):
        with pytest.raises(sgdlm.InputError, match="baseline 'ewma'"):
            ask(tmp_path / "s")
