import cProfile
import json
import pstats

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from sgdlm.cli import main
from sgdlm.forecasts.risk import risk_figures
from tests.cases import factor_returns, settings

BOOKS = {"long": {"B": 0.4, "A": 0.6}, "hedged": {"A": 1.0, "B": -1.0}}
RETURNS = factor_returns(days=90).set_axis(list("ABCD"), axis=1)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("risk") / "store.zarr"
    sgdlm.run(RETURNS[:70], path, settings(RETURNS, preset="default", portfolios=BOOKS))
    sgdlm.run(RETURNS, path)
    return path


@pytest.mark.slow
def test_nightly_figures_are_those_of_risk_and_of_one_run(store):
    stored = xr.open_zarr(store).load()
    for day in RETURNS.index[[50, -1]]:
        asked = sgdlm.risk(store, BOOKS, as_of=day)["value_at_risk"].isel(horizon=0)
        assert_allclose(stored["value_at_risk"].sel(time=day).reindex_like(asked), asked, rtol=1e-12)
    expected = np.expm1(RETURNS[["A", "B"]][31:]) @ [0.6, 0.4]
    assert_allclose(stored["portfolio_return"].sel(portfolio="long")[1:], expected)
    whole = sgdlm.run(RETURNS, config=settings(RETURNS, preset="default", portfolios=BOOKS))
    assert_array_equal(whole["value_at_risk"], stored["value_at_risk"])
    limits = stored["value_at_risk"].sel(portfolio="long", probability=0.05).values[:-1]
    scores = sgdlm.evaluate(store).sel(portfolio="long", probability=0.05)
    assert (scores["backtest_days"], scores["exceedances"]) == (59, (-expected > limits).sum())


def test_every_form_of_weights_means_the_same(store, tmp_path):
    table = pd.DataFrame(BOOKS).rename_axis(index="series", columns="portfolio")
    table.to_csv(tmp_path / "wide.csv")
    table.unstack().rename("weight").to_csv(tmp_path / "long.csv")
    expected = sgdlm.risk(store, BOOKS)
    for form in (table, xr.DataArray(table).T, tmp_path / "wide.csv", tmp_path / "long.csv"):
        assert sgdlm.risk(store, form).identical(expected)
    for form in (BOOKS["long"], table["long"], table["long"].to_xarray()):
        assert sgdlm.risk(store, form)["sd"].item() == expected["sd"].sel(portfolio="long").item()


def random_books(count):
    weights = np.random.default_rng(0).choice([0, -0.2, 0.3, 0.5], (4, count))
    weights[0] += 1
    return pd.DataFrame(weights, list("ABCD")).add_prefix("P")


@pytest.mark.parametrize("draws", [300, 11_000])
def test_portfolios_get_in_groups_the_figures_that_each_has_alone(store, monkeypatch, draws):
    books, sizes = random_books(5), []

    def counted(sample):
        sizes.append(len(sample.books.weights))
        return risk_figures(sample)

    monkeypatch.setattr("sgdlm.queries.risk._GROUP_VALUES", 50_000)
    monkeypatch.setattr("sgdlm.queries.risk.risk_figures", counted)
    together = sgdlm.risk(store, books, horizon=2, draws=draws)
    assert sizes == [2, 2, 1]
    for name in ("P1", "P4"):
        alone = sgdlm.risk(store, books[[name]], horizon=2, draws=draws)
        assert alone.identical(together.sel(portfolio=[name], series=alone["series"]))


def test_the_work_grows_in_step_with_the_portfolios(store):
    def calls(count):
        with cProfile.Profile() as profile:
            sgdlm.risk(store, random_books(count), draws=100, threads=1)
        return pstats.Stats(profile).total_calls

    _, few, more, many = map(calls, (1, 1, 101, 201))
    assert many - more < 1.1 * (more - few)


@pytest.mark.parametrize(
    "weights", [{}, {"A": 0}, {"A": np.nan}, [0.5, 0.5], pd.Series(1, ["A", "A"]), "no.csv"]
)
def test_bad_weights_are_refused(store, weights):
    with pytest.raises(sgdlm.InputError):
        sgdlm.risk(store, weights)


def test_the_commands_print_the_figures(store, tmp_path, capsys):
    (tmp_path / "w.csv").write_text("series,weight\nA,0.6\nB,0.4\n")
    line = ["risk", str(store), "--weights", str(tmp_path / "w.csv"), "--horizon", "2"]
    expected = sgdlm.risk(store, BOOKS["long"], horizon=2)["expected_shortfall"].values
    assert main([*line, "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["expected_shortfall"], expected)
    assert main(line) == main(["evaluate", str(store)]) == 0
    out = capsys.readouterr().out
    assert f"{100 * expected[0, 1, 0]:.2f} ±" in out
    assert "Kupiec" in out


def test_covariance_is_that_of_the_clipped_draws_across_batches(store):
    sd = xr.open_zarr(store)["forecast_sd"][-1, 0]
    assert_allclose(np.diag(sgdlm.covariance(store)), sd**2, rtol=1e-4)
    sigma, draws = sgdlm.covariance(store, draws=25_000), sgdlm.simulate(store, draws=25_000).values[:, 0]
    low, median, high = np.quantile(draws, [0.01, 0.5, 0.99], axis=0)
    assert_allclose(sigma, np.cov((draws - median).clip(2 * (low - high), 2 * (high - low)).T), rtol=0.02)
    assert_array_equal(sigma, sigma.T)


def test_hand_off_to_pyportfolioopt(store):
    from pypfopt import EfficientFrontier

    sigma = sgdlm.covariance(store)
    theirs = EfficientFrontier(None, 252 * sigma.to_pandas(), weight_bounds=(-5, 5)).min_volatility()
    assert_allclose(sgdlm.risk(store, theirs)["weight"][0], sgdlm.optimal_weights(sigma), atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_small_lost_holdings_are_cash_at_night_and_errors_on_request(tmp_path):
    returns, path = RETURNS.copy(), tmp_path / "store.zarr"
    returns.iloc[45:, 0] = returns.iloc[:50, 3] = returns.iloc[70:, 1:3] = np.nan
    with pytest.warns(sgdlm.SgdlmWarning, match="A.* counted as cash"):
        stored = sgdlm.run(returns, path, settings(returns, portfolios={"long": {"A": 0.04, "B": 0.4}}))
    stored = stored.sel(portfolio="long")
    day = returns.index[60]
    assert_allclose(stored["portfolio_return"].sel(time=day), 0.4 * np.expm1(returns["B"][day]))
    rest = sgdlm.risk(path, {"B": 0.4}, as_of=day)["value_at_risk"].squeeze()
    assert_allclose(stored["value_at_risk"].sel(time=day, probability=rest["probability"]), rest)
    assert (sgdlm.evaluate(path)["backtest_days"] == 39).all()
    with pytest.raises(sgdlm.InputError, match="unknown: Z; delisted: A; still warming up: D"):
        sgdlm.risk(path, dict.fromkeys("ABDZ", 1), as_of=day)
    for call in (sgdlm.simulate, sgdlm.covariance):
        with pytest.raises(sgdlm.InputError, match="nothing to forecast"):
            call(path, as_of=returns.index[85])
