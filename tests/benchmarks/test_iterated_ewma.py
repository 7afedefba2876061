"""The combined iterated EWMA against its definition, and its scoring against a stored rival's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sgdlm
from benchmarks.common import simulated_returns
from benchmarks.covariance_rivals import forecast_of, in_place_of
from benchmarks.iterated_ewma import FIRST_DAYS, Recipe, _best_weights, covariances
from sgdlm.evaluation.baselines.ewma import Ewma
from sgdlm.evaluation.study.baselines import update_baseline


def test_one_expert_is_an_average_of_standardised_returns():
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (120, 3)))
    sd = np.sqrt(returns.pow(2).ewm(halflife=10).mean())
    standard = (returns / sd).to_numpy()[FIRST_DAYS - 1 :]
    products = standard.T * 0.5 ** (np.arange(len(standard))[::-1] / 30) @ standard
    scale = sd.to_numpy()[-1] / np.sqrt(products.diagonal())
    (found,) = covariances(returns.to_numpy(), 119, Recipe(((10, 30),)))
    assert found == pytest.approx(products * np.outer(scale, scale))


def test_the_weights_find_the_mix_that_whitens():
    whiteners = np.array([[0.25], [1.25]])  # A return of 2 is likeliest with a whitener of 0.5.
    assert _best_weights(whiteners, 2 * whiteners, np.full(2, 0.5)) == pytest.approx([0.75, 0.25], abs=1e-5)


def test_no_covariance_sees_later_days():
    returns = np.random.default_rng(0).normal(0, 0.01, (120, 5))
    recipe = Recipe(rank=1, shrinkage=0.5, each_expert=True, clip=4.2)
    short, long = (list(covariances(returns[:rows], 100, recipe)) for rows in (110, 120))
    assert np.array_equal(short, long[:10])


@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_the_ewmas_covariances_score_as_its_store_does(tmp_path):
    returns, first = simulated_returns(5, 160), 100
    update_baseline("ewma-t", returns, tmp_path / "s", sgdlm.Config(train_until=returns["time"][first - 1]))
    store, model, forecasts = xr.load_dataset(tmp_path / "s", engine="zarr"), Ewma.blank(), []
    for day in returns.values:
        model = model.after(day)
        student = model.predictive(np.ones(5, dtype=bool))
        forecasts.append(forecast_of(student.scale * student.dof / (student.dof - 2), heavy_tails=True))
    blanked = store.assign(log_score=0 * store["log_score"])
    ours, stored = sgdlm.evaluate(in_place_of(blanked, forecasts[first:])), sgdlm.evaluate(store)
    for name in ("log_score", "coverage", "market_coverage", "min_variance_volatility"):
        assert ours[name].values == pytest.approx(stored[name].values, rel=1e-5)
