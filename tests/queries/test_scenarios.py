"""Scenarios, as a user gives them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.cli import main
from tests.cases import factor_returns, run_analytic
from tests.values.panels import run, sales

BOOKS = {"core": {"S0": 0.6, "S1": 0.4}, "<b>pair": {"S2": 1, "EUR=X": -1}}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    returns, path = (
        factor_returns(200, 7).rename(columns={"S3": "EUR=X"}),
        tmp_path_factory.mktemp("given") / "s",
    )
    returns.loc[returns.index.day_of_week == 0, "S5"] = np.nan  # The next day is a Monday.
    returns.iloc[150:, 6] = np.nan
    run_analytic(returns, path, training=195, draws=4000, horizon=3, portfolios=BOOKS, device="cpu")
    return path


@pytest.fixture(scope="module")
def levels(tmp_path_factory):
    values = sales(64, 4).assign(
        S3=lambda table: table["S3"] - 400, S2=lambda table: (table["S2"] - 230).clip(0)
    )
    run(
        values,
        path := tmp_path_factory.mktemp("given") / "s",
        horizon=3,
        portfolios={"both": {"S0": 1, "S1": 1}},
    )
    return path


def test_series_the_market_and_portfolios_are_met_together(store):
    given = {"S4": -0.03, "(market)": -0.02, "core": -0.025}
    paths = sgdlm.simulate(store, given=given)
    first = paths.sel(horizon=1).to_pandas()
    assert_allclose(first["S4"], -0.03, atol=1e-6)
    assert_allclose(first.drop(columns="S5").mean(axis=1), -0.02, atol=1e-6)
    assert_allclose(np.expm1(first[["S0", "S1"]]) @ [0.6, 0.4], -0.025, atol=1e-6)
    assert not first["S5"].any()
    assert json.loads(paths.given) == given and 1000 < paths.ess <= 4000 and 0 < paths.given_probability < 0.2
    xr.testing.assert_equal(sgdlm.simulate(store, given=pd.Series(given)[::-1], threads=2), paths)
    xr.testing.assert_identical(sgdlm.simulate(store, given={}), sgdlm.simulate(store))


def test_a_crash_raises_the_later_days_volatility(store):
    # Of so few series, one alone may take the average that far.
    scenarios = (dict.fromkeys(["S0", "S1", "S2", "EUR=X", "S4"], fall) for fall in (0, -0.1))
    calm, crash = (
        sgdlm.simulate(store, given=each, horizon=20).mean("series").std("draw") for each in scenarios
    )
    assert crash[1] > 1.5 * calm[1] and crash[1] > crash[-1] > calm[-1]


@pytest.mark.parametrize("draws", [4000, 11_000])
def test_risk_is_of_the_same_draws(store, draws):
    options = {"given": {"S0": -0.05}, "draws": draws}
    figures = sgdlm.risk(store, BOOKS["core"], **options).squeeze("portfolio")
    paths = sgdlm.simulate(store, **options)
    gains = np.expm1(paths.sel(series=["S0", "S1"]).astype(float).cumsum("horizon")) * [0.6, 0.4]
    losses = -gains.sum("series").quantile([0.01, 0.025, 0.05], "draw", method="weibull").T
    assert_allclose(figures["value_at_risk"], losses, rtol=1e-5)
    assert_allclose(figures["mean_contribution"], gains.mean("draw"), atol=3e-5)
    assert (figures.ess, figures.given_probability) == (paths.ess, paths.given_probability)


def test_a_portfolio_that_is_given_has_that_loss_and_then_some_risk(store):
    figures = sgdlm.risk(store, BOOKS["core"], given={"core": -0.05}, horizon=25)
    assert_allclose(figures["expected_shortfall"].sel(horizon=1), 0.05, atol=1e-6)
    assert (figures["sd"][0, 1:] > 0.005).all()
    assert all(np.isfinite(values).all() for values in figures.values())


def test_levels_are_given_in_their_units(levels):
    usual = sgdlm.simulate(levels).sel(horizon=1)
    for name, columns in {"S0": [0], "S2": [2], "S3": [3], "both": [0, 1], "(total)": [0, 1, 2, 3]}.items():
        value = usual[:, columns].sum("series").quantile(0.9).item()
        paths = sgdlm.simulate(levels, given={name: value})
        assert_allclose(paths[:, 0, columns].sum("series"), value, rtol=1e-4)
        assert_allclose(paths.given_probability, 0.1, atol=0.04)


def test_a_condition_that_the_others_imply_is_harmless(store):
    given = {"S0": -0.02, "S1": -0.01}
    implied = {"core": np.expm1([-0.02, -0.01]) @ [0.6, 0.4]}
    xr.testing.assert_equal(sgdlm.simulate(store, given=implied | given), sgdlm.simulate(store, given=given))
    assert sgdlm.simulate(store, given={"S0": 0, "S1": 0, "core": 0}).ess > 1000


def test_a_value_in_the_wrong_units_is_warned_of(levels):
    with pytest.warns(sgdlm.SgdlmWarning, match="store's units"):
        sgdlm.simulate(levels, given={"S3": 1e5}, horizon=1)


@pytest.mark.parametrize(
    ("which", "given", "complaint"),
    [
        ("store", {"S0": -0.02, "S1": -0.02, "core": 0.01}, r"core: 0.01 contradicts .* about -0.0198"),
        ("store", {"core": -1.5}, "impossible, since it stays above -1"),
        ("store", {"S0": 0.5, "core": -0.5}, "no outcome has these values together"),
        ("store", {"S5": 0.01}, "closed on 2021-10-11"),
        ("store", {"S6": 0.01}, "delisted"),
        ("store", {"market": 0.01}, r"no such series.*\(market\)"),
        ("store", {"S0": np.nan}, "not a finite number"),
        ("store", {"S0": "-0.1"}, "not a finite number"),
        ("store", [("S0", 0.1)], "must map names"),
        ("store", {"(market)": -10}, "percent"),
        ("levels", {"S2": -1}, "above zero"),
        ("levels", {"both": 0}, "impossible"),
    ],
)
def test_bad_scenarios_are_refused(request, which, given, complaint):
    with pytest.raises(sgdlm.InputError, match=complaint):
        sgdlm.simulate(request.getfixturevalue(which), given=given, draws=500)


@pytest.mark.slow
def test_a_fall_beyond_the_models_reach_is_refused_and_reported(tmp_path):
    run_analytic(factor_returns(200, 30), tmp_path / "s", training=198, preset="paper", draws=500)
    with pytest.raises(sgdlm.InputError, match="too small to trust"):
        sgdlm.simulate(tmp_path / "s", given={"(market)": -0.3})
    assert main(["report", str(tmp_path / "s"), "--out", str(tmp_path / "r.html")]) == 0
    assert "too unlikely to draw" in (tmp_path / "r.html").read_text()


def test_the_command(store, tmp_path, capsys):
    (weights := tmp_path / "w.csv").write_text("series,weight\nS0,1\n")
    command = ["risk", str(store), "--weights", str(weights), "--given", "EUR=X=-0.02", "--given"]
    assert main([*command, "(market) = -0.03", "--json"]) == 0
    expected = sgdlm.risk(store, weights, given={"EUR=X": -0.02, "(market)": -0.03})
    assert json.loads(capsys.readouterr().out)["mean"] == expected["mean"].values.tolist()
    assert main([*command, "(market)=-0.03"]) == 0
    assert f"effective sample is {expected.ess:,.0f}" in capsys.readouterr().out
    assert [main([*command, text]) for text in ("S0", "S0=-5%", "=1", "EUR=X=0")] == [2] * 4


@pytest.mark.slow
def test_the_reports_stress_table_has_risks_figures(store, tmp_path):
    assert main(["report", str(store), "--out", str(tmp_path / "r.html")]) == 0
    page = (tmp_path / "r.html").read_text().replace("−", "-")
    for fall in (0.03, 0.05, 0.1):
        figures = sgdlm.risk(
            store, BOOKS["core"], given={"(market)": -fall}, draws=4096, horizon=1, device="cpu"
        ).squeeze()
        assert f"Market -{fall:.0%}</th><td>{100 * figures['mean'].item():.2f}</td>" in page
        assert f"S0 {100 * figures['mean_contribution'].sel(series='S0').item():.2f}" in page
    assert "&lt;b&gt;pair" in page and "<b>pair" not in page


@pytest.mark.parametrize("which", ["store", "levels"])
def test_cumulative_quantiles_are_of_the_paths_sums(request, which):
    path = request.getfixturevalue(which)
    sums, last = sgdlm.simulate(path, device="cpu").cumsum("horizon"), xr.open_zarr(path).isel(time=-1)
    expected = sums.quantile(last["probability"].values, "draw", method="weibull").transpose(..., "quantile")
    assert_allclose(last["cumulative_quantile"].sel(series=sums["series"]), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_cluster_changes_no_bit(store):
    options = {"given": {"(market)": -0.1}, "draws": 12_000, "device": "cpu"}
    xr.testing.assert_identical(
        sgdlm.risk(store, BOOKS, workers=2, **options), sgdlm.risk(store, BOOKS, **options)
    )
