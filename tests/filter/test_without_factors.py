"""Heavy tails, common volatility, sector averages and changing parents, mostly without factors."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from benchmarks.common import draw_paths
from sgdlm.filter import aggregates
from sgdlm.filter.predictive import Outcome
from sgdlm.filter.step import step
from sgdlm.runs.replay import close_of, snapshot
from tests.cases import factor_returns, frame, run_analytic

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")

run = partial(run_analytic, training=250, draws=400, factors=0)


def parents_of(day, name):
    return {day["node"].values[node] for node in day["parent"].sel(series=name).values if node >= 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [{"parents": 1}, {"parents": 0, "sectors": {"S0": "all", "S1": "all"}}], ids=["cycle", "average"]
)
def test_the_log_score_is_the_density_of_the_draws(tmp_path, monkeypatch, given):
    monkeypatch.setattr(aggregates, "_FEWEST_IN_AVERAGE", 2)
    returns = factor_returns(260, 2)
    returns.iloc[-4:] *= 6  # So that the common level is far from one.
    run(returns, tmp_path / "s", **given)
    origin = snapshot(*close_of(tmp_path / "s", None))
    state, spec, engine = origin.state, origin.spec, origin.engine
    assert spec.shocks(state).log_level > 0.05 and not state.layout.plan.acyclic
    draws = draw_paths(state, spec, engine, 1, 400_000)[0]

    # Gauss–Legendre nodes on each half axis, spread by a tangent to reach the tails.
    nodes, weights = np.polynomial.legendre.leggauss(14)
    angles, scale = np.pi / 4 * np.concatenate([nodes - 1, nodes + 1]), 1.5 * draws.std()
    axis, widths = scale * np.tan(angles), scale * np.pi / 4 * np.tile(weights, 2) / np.cos(angles) ** 2
    both, plain = np.ones(2, bool), replace(spec, recouple="none")

    def density(*values):
        outcome = Outcome(state.time, state.predictors, np.array(values), both)
        _, forecast, naive, posterior = step(state, outcome, plain, engine)
        return np.exp(forecast.log_density(both, naive, posterior.diagnostics.log_det))

    mass = np.array([[density(x, y) for y in axis] for x in axis]) * widths * widths[:, None]
    assert_allclose(mass.sum(), 1, atol=1e-3)
    for statistic in (
        lambda x, y: (x > 0) & (y > 0),
        lambda x, y: np.exp(-((x / scale) ** 2)),
        lambda x, y: 1 / (1 + ((x - y) / scale) ** 2),
        lambda x, y: np.tanh((x * x + y * y) / (3 * scale) ** 2),
    ):
        sample = statistic(*draws.astype(float))
        assert (
            abs((mass * statistic(axis[:, None], axis)).sum() - sample.mean()) < 4 * stats.sem(sample) + 5e-4
        )


@pytest.mark.slow
def test_parents_follow_the_market_without_a_jump_in_the_forecasts():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(900, 16)) + 1.5 * rng.normal(size=(900, 1))
    pairs = 1.5 * rng.normal(size=(900, 8))
    values[:250] += np.repeat(pairs, 2, axis=1)[:250]  # S0 with S1, and so on
    values[250:] += np.tile(pairs, 2)[250:]  # then S0 with S8
    returns = frame(0.01 * values)
    result = run(returns, parents=1, draws=6000, factors=1)
    assert parents_of(result.isel(time=0), "S0") == {"S1"}
    assert parents_of(result.isel(time=-1), "S0") == {"S8"}

    changes = (result["parent"].diff("time", label="lower") != 0).any("slot").values
    steps = np.abs(np.log(result["forecast_sd"].sel(horizon=1)).diff("time").values)
    assert changes.sum() >= 8
    assert steps[:-1][changes[1:]].mean() < 2 * steps.mean()
    assert steps[:-1][changes[1:]].max() < np.log(1.4)
    last = result["coefficient"].values[:-1][(result["parent"].diff("time") != 0).values]
    assert np.abs(last).max() < 0.06
    fixed = run(returns, parents=1, reselect_days=0, factors=1, forecast_from="2030-01-01")
    assert (result["log_score"] - fixed["log_score"])[-150:].mean() > 1


@pytest.mark.slow
def test_sector_averages_become_parents(tmp_path):
    rng = np.random.default_rng(0)
    returns = frame(0.01 * (rng.normal(size=(330, 23)) + rng.normal(size=(330, 3))[:, np.arange(23) // 10]))
    lines = [f"S{j},{['oil', 'banks', 'few'][j // 10]}" for j in range(23)]
    (tmp_path / "sectors.csv").write_text("\n".join(["series,sector", *lines, ""]))
    result = run(returns, parents=0, sectors=tmp_path / "sectors.csv")
    assert parents_of(result.isel(time=-1), "S12") == {"(sector) banks"}
    assert parents_of(result.isel(time=-1), "S22") == set()
    assert (result["log_score"] - run(returns, parents=0)["log_score"]).mean() > 1


@pytest.mark.slow
def test_a_storm_widens_all_forecasts_and_then_fades():
    returns = factor_returns(300, 20)
    stormy = returns.copy()
    stormy.iloc[270, 1:] *= 4
    ratio = (run(stormy, draws=2000)["forecast_sd"] / run(returns, draws=2000)["forecast_sd"]).sel(
        series="S0", horizon=1
    )
    assert ratio[19] == 1 and ratio[20] > 1.2 and ratio[-1] - 1 < (ratio[20] - 1) / 2


@pytest.mark.slow
def test_importance_and_analytic_recoupling_agree():
    returns = factor_returns(290, 20)
    sampled, exact = run(returns, recouple="importance", importance_draws=4000), run(returns)
    assert set(sampled["recoupling"].values) == {"importance"}
    assert_allclose(sampled["log_score"], exact["log_score"], atol=0.1)
    assert_allclose(sampled["coefficient"], exact["coefficient"], atol=0.02)


def test_an_average_as_a_parent_needs_recoupling():
    with pytest.raises(sgdlm.InputError, match="nearly singular"):
        run(factor_returns(260, 10), recouple="none", sectors={f"S{j}": "all" for j in range(10)})


def one_factor(days, series, correlation):
    rng = np.random.default_rng(0)
    own, common = rng.normal(size=(days, series)), rng.normal(size=(days, 1))
    return frame(0.01 * (np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common))


@pytest.mark.slow
@pytest.mark.parametrize("change", ["twins get new parents", "all are replaced"])
def test_a_change_of_the_graph_leaves_the_forecasts_near_the_truth(change):
    returns = one_factor(170, *{"twins get new parents": (10, 0.999)}.get(change, (20, 0.7)))
    if change == "all are replaced":
        returns.iloc[:90, 10:] = returns.iloc[95:, :10] = np.nan
    sd = run(returns, training=80)["forecast_sd"].mean(["horizon", "series"]).dropna("time") / 0.01
    assert 0.55 < sd.min() < sd.max() < 1.8
