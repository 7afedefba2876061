"""Counterfactuals of returns and of levels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from benchmarks.effects import holds, known_effect, simulated
from sgdlm.cli import main

RETURNS, LEVELS = simulated("returns", 60, 10, 0).iloc[:, :5], simulated("tied levels", 60, 10, 0).iloc[:, :5]
CASES = {
    "returns": (RETURNS, {}),
    "paper": (RETURNS, {"preset": "paper", "lags": 1}),
    "levels": (LEVELS, {"values": "levels"}),
}


def analysed(table, treated="S0", placebos=0, before=60, **settings):
    config = sgdlm.Config(**{"draws": 500, "threads": 1} | settings)
    return sgdlm.counterfactual(table, treated, table.index[before], config, placebos=placebos)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_what_the_treated_do_moves_their_effects_and_nothing_else(case):
    (table, settings), shift = CASES[case], 0.004 * np.arange(10)
    moved = table.copy()
    moved.iloc[60:, :2] += shift[:, None]
    before, after = (analysed(each, ["S1", "S0"], 1, **settings) for each in (table, moved))
    for name in ("counterfactual_quantile", "placebo_effect_quantile", "placebo_mean_effect_quantile"):
        xr.testing.assert_allclose(after[name], before[name], atol=1e-12)
    assert_allclose(
        (after["effect_quantile"] - before["effect_quantile"]).T, np.tile(shift, (17, 2, 1)), atol=1e-9
    )
    assert_allclose(after["mean_effect_quantile"] - before["mean_effect_quantile"], shift.mean(), atol=1e-9)
    assert list(after["series"]) == ["S1", "S0"] and after["placebo"].item() in ("S2", "S3", "S4")
    assert all(np.isfinite(values).all() for values in after.values())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["returns", "levels"])
def test_a_crash_that_all_share_is_no_effect(case):
    table, settings = simulated("returns" if case == "returns" else "tied levels", 200, 5, 1), CASES[case][1]
    table["S0"] = table.iloc[:, 1:].mean(axis=1) + (table["S0"] - table["S1"]).diff().fillna(0) / 4
    fall = 0.06 if case == "returns" else 20
    table.iloc[202] -= fall
    result = analysed(table, before=200, **settings).sel(probability=0.5)
    assert abs(result["effect_quantile"][2]) < fall / 4


def test_normal_returns_give_the_regressions_intervals():
    """With 600 rows the conditional normal is nearly known."""
    rng = np.random.default_rng(0)
    values = 0.01 * (rng.normal(size=(620, 1)) + rng.normal(size=(620, 6)))
    table = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=620)).add_prefix("S")
    result = analysed(table, before=600, draws=4000).squeeze("series")
    mean, sd = values[600:, 1:].sum(axis=1) / 6, 0.01 * np.sqrt(1 + 1 / 6)
    assert np.std(result["counterfactual_quantile"].sel(probability=0.5) - mean) < 0.3 * sd
    assert_allclose(
        np.ptp(result["mean_effect_quantile"].sel(probability=[0.05, 0.95]).values),
        3.29 * sd / np.sqrt(20),
        rtol=0.25,
    )


def test_a_return_after_a_gap_is_compared_with_all_of_its_days(tmp_path):
    prices = np.exp(simulated("returns", 100, 10, 0).iloc[:, :5].cumsum())
    results = []
    for gap in (0, 4):
        prices.iloc[103 : 103 + gap, 0] = np.nan
        prices.to_csv(tmp_path / "p.csv")
        results.append(
            sgdlm.counterfactual(
                tmp_path / "p.csv", "S0", prices.index[100], sgdlm.Config(draws=500), placebos=0
            )
        )
    assert results[1]["effect_quantile"][3:7].isnull().all()
    assert_allclose(
        6 * results[1]["mean_effect_quantile"], 10 * results[0]["mean_effect_quantile"], atol=1e-9
    )


def from_prices(prices, folder, before):
    prices.to_csv(folder / "p.csv")
    return sgdlm.counterfactual(
        folder / "p.csv", "S0", prices.index[before], sgdlm.Config(draws=500), placebos=0
    )


def width(quantiles):
    return (quantiles.sel(probability=0.95) - quantiles.sel(probability=0.05)).values.squeeze()


def followers(rows, scale=1.0):
    """Nine series that are nearly all market."""
    rng = np.random.default_rng(0)
    values = 0.01 * rng.normal(size=(rows, 1)) + 0.002 * scale * rng.normal(size=(rows, 9))
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=rows)).add_prefix("S")


@pytest.mark.parametrize("stale", [False, True])
def test_a_fall_during_a_halt_before_the_start_is_no_effect(tmp_path, stale):
    returns = followers(105)
    returns.iloc[97:100] -= 0.03
    prices = np.exp(returns.cumsum())
    prices.iloc[97:100, 0] = prices.iloc[96, 0] if stale else np.nan
    result = from_prices(prices, tmp_path, 100)
    assert result.sizes["time"] == 5 and result["observed"][0] < -0.06
    assert abs(result["effect_quantile"].sel(probability=0.5)[0]) < 0.02
    assert abs(result["mean_effect_quantile"].sel(probability=0.5)) < 0.004


def test_the_controls_holiday_does_not_count_its_news_twice(tmp_path):
    returns = followers(105)
    returns.iloc[101] -= 0.06
    prices = np.exp(returns.cumsum())
    prices.iloc[101, 1:] = np.nan
    assert holds(from_prices(prices, tmp_path, 100)["effect_quantile"][2:3]).all()


def test_a_series_that_is_closed_on_fridays_has_their_news_on_monday(tmp_path):
    returns = followers(206)
    returns.loc[friday := "2020-10-09"] -= 0.05
    prices = np.exp(returns.cumsum())
    prices.loc[prices.index.day_of_week == 4, "S0"] = np.nan
    medians = from_prices(prices, tmp_path, 200)["effect_quantile"].sel(probability=0.5, series="S0")
    assert medians.sel(time=friday).isnull() and abs(medians.sel(time="2020-10-12")) < 0.02


def test_intervals_widen_with_the_controls_own_volatility():
    table = followers(300, np.repeat([1, 4], [200, 100])[:, None])
    widths = width(analysed(table, before=200)["counterfactual_quantile"])
    exact = 3.29 * 0.002 * np.sqrt(1 + 1 / 8)
    assert 2.8 < widths[-30:].mean() / exact < 4.4  # The filter learns the controls' variances with a lag.


def test_the_papers_priors_are_given_rows_to_learn_from():
    table = followers(210)
    widths = width(analysed(table, before=200, preset="paper")["counterfactual_quantile"])
    assert widths.mean() < 3.29 * table["S0"].std()
    with pytest.raises(sgdlm.InputError, match="need 20 rows"):
        analysed(table, before=200, preset="paper", train_until=table.index[195].date())


def test_a_gap_in_all_controls_is_as_uncertain_as_a_random_walks_bridge():
    table = 100 + 100 * followers(130, 0.1).cumsum().set_axis(pd.date_range("1990", periods=130, freq="MS"))
    table.iloc[121:128, 1:] = np.nan
    widths = width(analysed(table, before=120, values="levels", draws=2000)["counterfactual_quantile"])
    assert_allclose(widths[4], 3.29 * np.sqrt(4 * 4 / 8), rtol=0.25)
    assert widths[[0, 8, 9]].max() < widths[4] / 10


def test_a_peg_that_breaks_is_no_control():
    peg = 50 + 1e-4 * np.random.default_rng(0).normal(size=70) + 5 * (np.arange(70) > 62)
    with pytest.warns(sgdlm.SgdlmWarning, match="left out peg"):
        result = analysed(LEVELS.assign(peg=peg), values="levels")
    xr.testing.assert_identical(result, analysed(LEVELS, values="levels"))
    assert result.attrs["controls"] == '["S1", "S2", "S3", "S4"]'


def test_what_levels_cannot_use_is_named():
    table = LEVELS.assign(S1=LEVELS["S1"][:65])
    with (
        pytest.warns(sgdlm.SgdlmWarning, match="left out S1"),
        pytest.raises(sgdlm.InputError, match="parents: S1"),
    ):
        analysed(table, values="levels", parents={"S0": ["S1"]})
    with pytest.warns(sgdlm.SgdlmWarning, match="does not use factors"):
        analysed(LEVELS, values="levels", factors=2)


def test_a_year_is_no_start():
    with pytest.raises(sgdlm.InputError, match="1995 is not a date"):
        sgdlm.counterfactual(LEVELS, "S0", 1995)
    assert sgdlm.counterfactual(RETURNS, "S0", RETURNS.index[60].value, placebos=0).sizes["time"] == 10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["returns", "drifting levels"])
def test_a_known_effect_lies_in_its_interval(kind):
    means, rows = map(
        np.concatenate, zip(*(known_effect(kind, 60, 12, seed) for seed in range(50)), strict=True)
    )
    assert abs(means.mean() - 0.9) <= 0.08 and abs(rows.mean() - 0.9) <= 0.05


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"treated": "S9"}, "S9 is not among"),
        ({"treated": []}, "no series is treated"),
        ({"treated": list(RETURNS)}, "every series is treated"),
        ({"before": 10}, "must have 20 values"),
        ({"until": RETURNS.index[50].date()}, "no row from"),
        ({"train_until": RETURNS.index[60].date()}, "not before the start"),
        ({"evolution": [[1]]}, "cannot use the setting evolution"),
        ({"placebos": -1}, "placebos: -1 cannot be used"),
    ],
)
def test_bad_questions_are_refused(options, complaint):
    with pytest.raises(sgdlm.InputError, match=complaint):
        analysed(RETURNS, **options)


def test_the_command_saves_the_results_and_a_plot(tmp_path, capsys):
    LEVELS.rename(columns={"S0": r"$\x{$"}).to_csv(source := tmp_path / "sales.csv")
    command = [
        "counterfactual",
        str(source),
        "--values",
        "levels",
        "--treated",
        r"$\x{$",
        "--from",
        "1995-01-01",
    ]
    command += ["--out", str(tmp_path / "out.zarr"), "--placebos", "2"]
    assert main([*command, "--plot", str(tmp_path / "plot.txt")]) == 2
    assert main([*command, "--plot", str(tmp_path / "plot.png")]) == 0
    saved = xr.open_zarr(tmp_path / "out.zarr").load()
    assert f"{holds(saved['placebo_mean_effect_quantile']).sum()} of 2 placebos" in capsys.readouterr().out
    assert_allclose(saved["observed"][:, 0], LEVELS["S0"][60:])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 2
