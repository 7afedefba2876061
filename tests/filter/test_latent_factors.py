"""The default model as a user meets it, on simulated markets whose truth is known."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.model.constants import Constants
from sgdlm.runs.replay import close_of, snapshot
from sgdlm.values.kinds import RETURNS
from tests.cases import assert_forecasts_follow_status, factor_returns, frame, run_analytic

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")

run = partial(run_analytic, training=150, draws=1000)


def next_sd(result):
    return result["forecast_sd"].sel(horizon=1).to_pandas()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["drift", "season by lags", "season by predictors"])
def test_what_all_series_share_is_forecast_with_16_as_with_7(tmp_path, kind):
    angle = 2 * np.pi * np.arange(261) / 6
    truth = np.full(260, 0.007) if kind == "drift" else 0.02 * np.sin(angle[:-1])
    returns = factor_returns(260, 16) + truth[:, None]
    given = {"lags": 6} if kind == "season by lags" else {}
    if kind == "season by predictors":
        given["predictors"] = tmp_path / "season.csv"
        pd.DataFrame({"date": returns.index, "sine": np.sin(angle[1:])}).to_csv(
            given["predictors"], index=False
        )

    def error(series):
        result = run(returns.iloc[:, :series], training=230, **given)
        return np.sqrt(np.mean((result["forecast_mean"].values[:-1, 0] - truth[231:, None]) ** 2))

    assert error(16) < min(1.2 * error(7), 0.4 * np.sqrt(np.mean(truth**2)))


@pytest.mark.slow
def test_a_day_is_scored_with_the_predictors_known_on_its_eve(tmp_path):
    returns, signal = factor_returns(160, 6), np.random.default_rng(1).normal(size=160)
    returns.iloc[1:] += 0.02 * signal[:-1, None]

    def scores(last):
        table = pd.DataFrame({"date": returns.index, "signal": [*signal[:-1], last]})
        table.to_csv(tmp_path / "signal.csv", index=False)
        return run(returns, predictors=tmp_path / "signal.csv")["log_score"].values

    assert np.array_equal(scores(-1.0), scores(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("series", [1, 2, 5, 40])
def test_forecasts_are_near_the_true_covariance(tmp_path, series):
    run(factor_returns(255, series), tmp_path / "s", training=250)
    found = sgdlm.covariance(tmp_path / "s", draws=20_000).values / 0.01**2
    truth = np.eye(series) + 0.49
    assert 0.7 < np.trace(found) / np.trace(truth) < 1.5
    assert 0.55 < found.sum() / truth.sum() < 1.8


@pytest.mark.slow
def test_a_sector_is_a_factor_of_its_members_alone(tmp_path):
    rng = np.random.default_rng(0)
    sector = np.minimum(np.arange(26) // 6, 4)  # The last has two members, which are too few.
    values = rng.normal(size=(260, 26)) + rng.normal(size=(260, 1)) + rng.normal(size=(260, 5))[:, sector]
    returns, sectors = frame(0.01 * values), {f"S{j}": f"sector {k}" for j, k in enumerate(sector)}
    result = run(returns, tmp_path / "s", training=200, parents=0, factors=1, sectors=sectors)
    state = snapshot(*close_of(tmp_path / "s", None)).state
    members = sector[[int(name[1:]) for name in state.member_names]]
    assert ((state.part(FactorState).matrix[:, 1:] != 0) == (members[:, None] == np.arange(4))).all()
    plain = run(returns, training=200, parents=0, factors=1)
    assert (result["log_score"] - plain["log_score"]).mean() > 2


def test_parents_find_what_the_factors_leave():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 16)) + 2 * rng.normal(size=(200, 1))
    result = run(frame(0.01 * (values + np.repeat(1.5 * rng.normal(size=(200, 8)), 2, axis=1))), parents=1)
    parents = result["node"].values[result["parent"].values[-1, :, 0]]
    pairs = [
        int(child[1:]) // 2 == int(parent[1:]) // 2
        for child, parent in zip(result["series"].values, parents, strict=True)
    ]
    assert np.mean(pairs) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("series", [1, 2, 8])
@pytest.mark.parametrize(("before", "days"), [(1 / 15, 8), (30, 20)], ids=["rise", "fall"])
def test_a_lasting_break_is_learnt_within_days(series, before, days):
    returns = factor_returns(200, series) / max(before, 1)
    truth = 0.01 * np.sqrt(1.49) / max(before, 1)
    returns.iloc[:170, 0] *= before
    sd = next_sd(run(returns, draws=2000))["S0"] / truth
    assert 0.6 < sd.iloc[19] / before < 1.6
    assert 0.45 < sd.iloc[20 + days :].min() < sd.iloc[20 + days :].max() < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("series", [1, 2, 8])
@pytest.mark.parametrize("size", [0.1, -0.12, 0.5], ids=["up", "down", "above the jump limit"])
def test_one_bad_print_changes_nothing(series, size):
    returns = factor_returns(180, series)
    misprinted = returns.copy()
    misprinted.iloc[160:162, 0] += [size, -size]
    ratio = next_sd(run(misprinted, draws=2000)) / next_sd(run(returns, draws=2000))
    assert_allclose(ratio.iloc[11:], 1, atol=0.15)


def test_a_break_is_not_counted_twice():
    returns = factor_returns(200, 1)
    returns.iloc[:170] /= 10
    returns.iloc[170:173] = [[-0.012], [-0.012], [-0.012]]  # Falls also raise the market's volatility.
    assert next_sd(run(returns, draws=2000))["S0"].max() < 2 * 0.01 * np.sqrt(1.49)


def test_a_break_in_all_series_is_learnt_within_a_month():
    returns = factor_returns(200, 30)
    returns.iloc[:170] /= 20
    sd = next_sd(run(returns)).median(axis=1) / (0.01 * np.sqrt(1.49))
    assert 0.55 < sd.iloc[40:].min() < sd.iloc[40:].max() < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [20, 1000, 1 / 1000])
def test_factors_far_from_their_long_run_keep_a_basis(ratio):
    returns = factor_returns(200, 30) / max(ratio, 1)
    returns.iloc[155:] *= ratio
    assert_forecasts_follow_status(run(returns, factors=4, draws=200))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_wild_print_never_scores_well(seed):
    returns = factor_returns(156, 2, seed) * [0.01, 1]
    clean = run(returns)["log_score"]
    returns.iloc[152:154, 0] += [2.3, -2.3]
    scores = run(returns)["log_score"]
    # Its reversal was given one chance in ten, and is otherwise an ordinary day.
    assert scores[2] < -20 and abs(scores[3] - clean[3] - np.log(0.1)) < 1


def test_an_evolution_that_mixes_in_a_chosen_parent_is_refused():
    with pytest.raises(sgdlm.InputError, match="evolution mixes a chosen parent"):
        run(factor_returns(152, 4), evolution=[[1, 1], [0, 1]])
    assert np.isfinite(run(factor_returns(152, 4), evolution=[[1, 0], [0, 0.99]])["log_score"]).all()


@pytest.mark.slow
def test_a_storm_widens_all_forecasts_and_then_fades():
    returns = factor_returns(230, 20)
    stormy = returns.copy()
    stormy.iloc[170] = 4 * stormy.iloc[170] - 0.03
    ratio = (next_sd(run(stormy, draws=2000)) / next_sd(run(returns, draws=2000))).mean(axis=1)
    assert ratio.iloc[19] == 1 and ratio.iloc[20] > 1.2 and ratio.iloc[-1] - 1 < (ratio.iloc[20] - 1) / 3


def ragged():
    returns = factor_returns(230, 12)
    returns = returns.mask(np.random.default_rng(1).random(returns.shape) < 0.03)
    returns.iloc[:150, 0] = returns.iloc[170:, 1] = np.nan
    return returns


@pytest.mark.slow
def test_listings_and_gaps_leave_the_forecasts_near_the_truth():
    sectors = {f"S{j}": "ab"[j % 2] for j in range(12)}
    result = run(ragged(), lags=1, sectors=sectors)
    assert_forecasts_follow_status(result)
    sd = next_sd(result) / (0.01 * np.sqrt(1.49))
    assert sd["S0"].notna().any() and 0.6 < sd.min().min() < sd.max().max() < 1.9


@pytest.mark.slow
def test_nights_equal_a_backfill(tmp_path):
    returns = ragged()
    given = {"lags": 1, "horizon": 2, "draws": 200, "recouple": "importance", "importance_draws": 500}
    whole = run(returns, **given)
    for last in (160, 179, 180, 192, 214, 230):
        nightly = run(returns.iloc[:last], tmp_path / "s", until=returns.index[last - 1].date(), **given)
    xr.testing.assert_equal(nightly.load().reindex_like(whole), whole)


@pytest.mark.slow
def test_a_store_keeps_the_constants_that_it_was_made_with(tmp_path, monkeypatch):
    returns = factor_returns(170, 6)
    whole = run(returns)
    assert json.loads(run(returns[:160], tmp_path / "s").attrs["constants"]) == Constants()._asdict()
    monkeypatch.setitem(vars(RETURNS), "constants", Constants(leverage=0.0, own_gain=0.0))
    assert not np.array_equal(run(returns)["log_score"], whole["log_score"])
    xr.testing.assert_equal(run(returns, tmp_path / "s").load(), whole)


def test_constants_of_another_release_are_refused(tmp_path):
    returns = factor_returns(155, 4)
    run(returns[:153], tmp_path / "s")
    root = tmp_path / "s" / "zarr.json"
    root.write_text(root.read_text().replace("leverage", "lever"))
    with pytest.raises(sgdlm.InputError, match=r"constants.*lever, leverage"):
        run(returns, tmp_path / "s")


@pytest.mark.slow
def test_importance_and_analytic_recoupling_agree():
    returns = factor_returns(190, 20)
    sampled, exact = run(returns, recouple="importance", importance_draws=4000), run(returns)
    assert set(sampled["recoupling"].values) == {"importance"} and sampled["ess"].median() > 0.85 * 4000
    assert_allclose(sampled["log_score"], exact["log_score"], atol=0.1)
    assert_allclose(sampled["coefficient"], exact["coefficient"], atol=0.02)
