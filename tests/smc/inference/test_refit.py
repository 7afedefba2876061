from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sgdlm import InputError, smc
from tests.smc.state_spaces import Walk, kalman

# The chains are short, and may say so.
pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
QUICK = {"draws": 400, "warmup": 300, "chains": 1, "particles": 200}


def refitted(stale, y, window, **options):
    """The new model, its draws, and what it gains in log score on the rest of `y`."""
    running = smc.Filter(stale, particles=1000)
    running.run(y[:window])
    before = running.particles
    draws = smc.refit(running, y[:window], **QUICK | options)
    np.testing.assert_equal(tuple(running.particles), tuple(before))
    old = smc.particle_filter(stale, y, particles=1000).log_predictive[window:].sum()
    return running.model, draws, running.run(y[window:]).log_predictive.sum() - old


@pytest.mark.slow
def test_both_variances_of_a_level_match_an_exact_grid():
    rng = np.random.default_rng(0)
    y = 500 + rng.normal(0, 2, 200).cumsum() + rng.normal(0, 3, 200)
    y[[0, 40]] = np.nan
    model, draws, gain = refitted(smc.LocalLevel(1, 0.5, 500, 20), y, 100, draws=1200)
    seen, axis = np.flatnonzero(~np.isnan(y[:100])), np.linspace(-1.5, 4, 24)
    prior = stats.norm(np.log(np.mean(np.diff(y[seen]) ** 2 / np.diff(seen)) / 3), 2).logpdf(axis)
    grid = [[kalman(smc.LocalLevel(a, b, 500, 1e7), y[:100]).llf for b in np.exp(axis)] for a in np.exp(axis)]
    posterior = np.exp(grid + prior + prior[:, None] - np.max(grid))
    for name, weights in (("observation_variance", posterior.sum(1)), ("level_variance", posterior.sum(0))):
        mean = np.average(axis, weights=weights)
        sd = np.average((axis - mean) ** 2, weights=weights) ** 0.5
        assert abs(np.log(draws[name]).mean() - mean) < 0.5 * sd
        assert getattr(model, name) == draws[name].median()
    assert gain > 50 and model.initial_mean == 500


@pytest.mark.slow
def test_a_shift_in_volatility_is_found():
    y = smc.simulate(smc.StochasticVolatility(-7, 0.8, 0.3), 500, draws=1).observation[0].values
    model, _, gain = refitted(smc.StochasticVolatility(-9, 0.8, 0.3), y, 300)
    assert model.mu == pytest.approx(-7, abs=0.4) and gain > 20


@pytest.mark.slow
def test_regimes_move_together_and_keep_their_calibration():
    regimes = [smc.Regime(0.01, 0.2, -3.7, 0.1), smc.Regime(0.02, 0.3, -3.3, 0.2, -0.3)]
    true = smc.RegimeVolatility(regimes, 50, observation_variance=1e-6)
    y = smc.simulate(true, 500, draws=1).observation[0].values
    old = [each._replace(drift=each.drift - 0.015, mu=each.mu - 1) for each in regimes]
    stale = replace(true, regimes=old, initial_price=49, initial_price_sd=1, calibration=smc.Calibration())
    model, draws, gain = refitted(stale, y, 300)
    calm, wild = model.regimes
    assert calm.mu == pytest.approx(-3.7, abs=0.2) and calm.drift == pytest.approx(0.01, abs=0.006)
    assert (wild.drift - calm.drift, wild.mu - calm.mu) == pytest.approx((0.01, 0.4))
    assert (wild.sigma / calm.sigma, wild.theta, wild.rho) == pytest.approx((2, 0.3, -0.3))
    assert (calm.mu + wild.mu) / 2 == pytest.approx(draws["mu"].median().item())
    assert replace(model, regimes=old) == stale and gain > 20


def test_any_model_with_a_builder_and_a_prior():
    def build(noise):
        return Walk(smc.LocalLevel(noise, 0.1))

    y = np.random.default_rng(0).normal(0, 2, 80)
    options = {"build": build, "prior": {"noise": stats.lognorm(2)}, "draws": 100, "warmup": 100}
    model, _, gain = refitted(build(0.5), y, 40, paths=True, **options)
    assert 2 < model.like.observation_variance < 7 and gain > 20


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (Walk(None), {}, "no ready prior"),
        (smc.LocalLevel(1, 1), {"build": smc.LocalLevel}, "go together"),
        (smc.LocalLevel(1, 1), {"y": np.ones(50)}, "vary"),
        (smc.LocalLevel(1, 1), {"y": [1, 2]}, "longer window"),
    ],
)
def test_bad_input(model, arguments, message):
    with pytest.raises(InputError, match=message):
        smc.refit(smc.Filter(model), **{"y": np.arange(20)} | arguments)
