"""All that is done with a store of levels."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.cli import main
from sgdlm.runs.rewind import rewind_store
from tests.cases import factor_returns
from tests.values.panels import run, sales

VALUES = sales(84)
GIVEN = {"horizon": 13, "portfolios": {"gap": {"S1": 1, "S0": -2}}}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    run(VALUES, path := tmp_path_factory.mktemp("levels") / "s", **GIVEN)
    return path


@pytest.mark.slow
def test_nights_and_a_rewind_equal_the_batch(store, tmp_path):
    whole = xr.open_zarr(store).load()
    rewind_store(store, VALUES.index[80], tmp_path / "s")
    for row in range(81, 84):
        nightly = sgdlm.run(VALUES[row : row + 1], tmp_path / "s").load()
    xr.testing.assert_identical(nightly, whole)
    xr.testing.assert_identical(run(VALUES, **GIVEN), whole)
    assert whole["observed"].attrs == {"long_name": "observed value"}
    assert not {"min_variance_weight", "value_at_risk", "holding_period"} & set(whole.variables)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, {"delta_phi": 0.9}, {"tune_until": VALUES.index[75].date()}])
def test_its_settings_give_the_same_store_again(given):
    result = run(VALUES, **given)
    again = sgdlm.run(VALUES, None, sgdlm.Config(**json.loads(result.settings), device="cpu"))
    xr.testing.assert_equal(again, result)


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_it_outlasts_a_users_variable(store, tmp_path):
    rewind_store(store, VALUES.index[82], tmp_path / "s")
    xr.Dataset({"note": ("line", [1.0])}).to_zarr(tmp_path / "s", mode="a")
    result = sgdlm.run(VALUES, tmp_path / "s").drop_vars("note", errors="ignore")
    xr.testing.assert_identical(result.load(), xr.open_zarr(store).load())


@pytest.mark.slow
def test_a_newcomer_with_a_past_is_forecast_at_once(tmp_path):
    run(VALUES[:80].drop(columns="S4"), tmp_path / "s")
    result = sgdlm.run(VALUES, tmp_path / "s").sel(series="S4", horizon=1)
    assert_allclose(result["forecast_mean"][-4:-1], VALUES["S4"][-3:], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("given", "draws"), [({}, 2000), ({"draws": 10_000}, 10_000)])
def test_the_default_sample_is_smaller_than_for_returns(given, draws):
    config = sgdlm.Config(values="levels", forecast_from=VALUES.index[-1].date(), **given)
    assert json.loads(sgdlm.run(VALUES, None, config).settings)["draws"] == draws


def test_sums_and_the_covariance_come_from_the_joint_draws(store):
    last, paths = xr.open_zarr(store).isel(time=-1).load(), sgdlm.simulate(store)
    sums = {"(total)": paths.sum("series"), "gap": paths.sel(series="S1") - 2 * paths.sel(series="S0")}
    for name, draws in sums.items():
        expected = draws.quantile(last["probability"].values, "draw", method="weibull").T
        assert_allclose(last["sum_quantile"].sel(portfolio=name), expected, rtol=1e-4, atol=1e-3)
    assert_allclose(sgdlm.covariance(store), np.cov(paths.isel(horizon=0).T), rtol=0.02)


@pytest.mark.parametrize("horizon", [1, 13])
def test_scaled_scores_by_their_definitions(store, horizon):
    result, scores = xr.open_zarr(store).load(), sgdlm.evaluate(store).sel(horizon=horizon)
    scale, outcomes = VALUES[:61].diff(12).abs().mean().values, VALUES[60 + horizon :].values
    levels = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
    excess = (
        outcomes[..., None]
        - result["forecast_quantile"].sel(horizon=horizon, probability=levels).values[:-horizon]
    )
    naive = VALUES.shift(12 if horizon <= 12 else 24)[60 + horizon :].values
    total = (
        result["sum_quantile"]
        .sel(horizon=horizon, portfolio="(total)", probability=[0.25, 0.75])
        .values[:-horizon]
    )
    expected = {
        "scaled_pinball_loss": (np.maximum(levels * excess, (levels - 1) * excess).mean(-1) / scale).mean(),
        "mase": (abs(excess[..., 4]) / scale).mean(),
        "naive_mase": (abs(outcomes - naive) / scale).mean(),
        "sum_coverage": ((total[:, 0] <= outcomes.sum(1)) & (outcomes.sum(1) <= total[:, 1])).mean(),
    }
    for name, value in expected.items():
        assert scores.sel(level=0.5, portfolio="(total)")[name] == pytest.approx(value, rel=1e-4), name


@pytest.mark.slow
def test_a_selection_scores_only_the_sums_that_it_holds_whole(store):
    result = xr.open_zarr(store).load()
    whole, part, other = (
        sgdlm.evaluate(each)["sum_coverage"]
        for each in (result, result.sel(series=["S1", "S0"]), result.sel(series=["S0", "S2"]))
    )
    xr.testing.assert_equal(part.sel(portfolio="gap"), whole.sel(portfolio="gap"))
    assert whole.notnull().all() and part.sel(portfolio="(total)").isnull().all() and other.isnull().all()
    for dim in ("series", "horizon", "portfolio"):
        xr.testing.assert_equal(*(sgdlm.evaluate(result.isel({dim: first})) for first in (0, [0])))


@pytest.mark.slow
def test_the_commands(store, tmp_path, capsys):
    for options in ("", "--by series", "--by year", f"--against {store}"):
        assert main(["evaluate", str(store), *options.split()]) == 0
        assert "MASE" in capsys.readouterr().out
    assert main(["evaluate", str(store), "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["mase"]) == 13
    assert main(["status", str(store), "--max-age", "9999"]) == 0
    assert main(["report", str(store), "--out", str(tmp_path / "r.html"), "--historical"]) == 0
    page = (tmp_path / "r.html").read_text()
    assert "Next month" in page and "Months ahead" in page and "return" not in page and "Tomorrow" not in page


def test_what_suits_only_returns_is_refused(store, tmp_path):
    (events := tmp_path / "events.csv").write_text("date,series,event,value\n1992-01-01,S0,split,2\n")
    refusals = {
        "no returns to put at risk": lambda: sgdlm.risk(store, {"S0": 1}),
        "values is levels in the store": lambda: sgdlm.run(VALUES, store, sgdlm.Config(values="prices")),
        "market no longer exists. Drop it": lambda: run(VALUES, market=True),
        "evolution does not act on levels": lambda: run(VALUES, evolution=[[0.9]]),
        "series_discounts does not act": lambda: run(VALUES, series_discounts={"S0": {"delta_phi": 0.9}}),
        "season of 200 rows": lambda: run(VALUES, seasons=[12, 200]),
        "event of prices": lambda: run(VALUES, events=events),
        "seasons is a setting for levels": lambda: sgdlm.run(
            VALUES, None, sgdlm.Config(values="prices", seasons=[12])
        ),
    }
    for message, action in refusals.items():
        with pytest.raises(sgdlm.InputError, match=message):
            action()


@pytest.mark.parametrize("command", ["study", "volatility"])
def test_commands_for_returns_refuse_levels(tmp_path, capsys, command):
    VALUES.to_csv(source := tmp_path / "sales.csv")
    assert main([command, str(source), "--values", "levels", "--out", str(tmp_path / "o.zarr")]) == 2
    assert "of returns. For levels, use" in capsys.readouterr().err


@pytest.mark.slow
def test_levels_that_are_read_as_something_else_are_sent_to_the_option(tmp_path):
    rates = factor_returns(200).cumsum() * 10
    for name, table in {
        "seasonal": VALUES,
        "noisy": sales(periods=()),
        "zeros": VALUES.round(-3),
        "rates": rates,
    }.items():
        table.to_csv(tmp_path / f"{name}.csv")
    for name in ("seasonal", "noisy"):
        with pytest.warns(sgdlm.SgdlmWarning, match="--values levels"):
            sgdlm.read_returns(tmp_path / f"{name}.csv")
    for name, values in [("zeros", None), ("rates", None), ("seasonal", "returns")]:
        with pytest.raises(sgdlm.InputError, match="--values levels"):
            sgdlm.read_returns(tmp_path / f"{name}.csv", values=values)
    with pytest.warns(sgdlm.SgdlmWarning) as caught:
        sgdlm.run(rates, None, sgdlm.Config(draws=100, forecast_from="2100-01-01"))
    assert any("--values levels" in str(each.message) for each in caught)


@pytest.mark.parametrize("rows", [40, 60, 120])
def test_random_walks_are_not_taken_for_levels(rows):
    for seed in range(50):
        assert sgdlm.read_returns(np.exp(factor_returns(rows, 1, seed).cumsum())).size


def test_a_row_of_codes_and_months_without_a_telling_day(tmp_path):
    header, *lines = VALUES.to_csv(index_label="sasdate", date_format="%-m/%-d/%Y").splitlines()
    (tmp_path / "macro.csv").write_text("\n".join([header, "Transform:,5,5,2,1,6", *lines, ",,,,,\n"]))
    read = sgdlm.read_returns(tmp_path / "macro.csv", values="levels").to_pandas()
    assert_allclose(read, VALUES)
    assert list(read) == list(VALUES) and (read.index == VALUES.index).all()
