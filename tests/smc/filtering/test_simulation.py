from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from sgdlm import InputError, SgdlmWarning, smc
from tests.smc.state_spaces import NILE, NILE_MODEL, Walk, assert_within_error, kalman, log_normal

MANY = 20_000
CALIBRATED = smc.RegimeVolatility([smc.Regime(theta=0.5)], 100, calibration=smc.Calibration())
STORM = 100 + np.random.default_rng(1).normal(0, 0.1, 60).cumsum()


def assert_moments(draws, mean, variance):
    assert_within_error(draws, mean)
    assert_within_error((draws - mean) ** 2, variance)


def test_a_local_level_has_its_closed_form():
    paths = smc.simulate(smc.LocalLevel(2, 0.5, 10, 3), 5, draws=MANY)
    assert paths.level.dims == ("draw", "time") and paths.time.values.tolist() == [0, 1, 2, 3, 4]
    assert_moments(paths.level.values, 10, 3 + 0.5 * np.arange(5))
    assert_moments((paths.observation - paths.level).values, 0, 2)


def test_stochastic_volatility_is_stationary():
    paths = smc.simulate(smc.StochasticVolatility(-1, 0.8, 0.3), 4, draws=MANY)
    x = paths.log_variance.values + 1
    assert_moments(x, 0, 0.25)
    assert_within_error(x[:, 1:] * x[:, :-1], 0.2)
    assert_moments(paths.observation.values, 0, np.exp(-1 + 0.125))


def test_regimes_agree_with_the_compiled_filter_and_the_markov_chain():
    matrix = np.array([[0.8, 0.2], [0.4, 0.6]])
    regimes = [smc.Regime(0.01, 0.3, -4.8, 0.2, -0.8), smc.Regime(-0.02, 0.5, -4, 0.4, 0.5)]
    model = smc.RegimeVolatility(regimes, 100, probabilities=[0, 1], transition_matrix=matrix)
    paths = smc.simulate(model, 4, draws=MANY)
    blind = smc.particle_filter(model, [np.nan] * 4, particles=400_000)
    for name in ("price", "log_volatility", "volatility"):
        assert_moments(paths[name].values, blind[f"{name}_mean"].values, blind[f"{name}_variance"].values)
    assert_within_error(paths.regime, [np.linalg.matrix_power(matrix, n)[1] for n in range(1, 5)])
    assert_moments((paths.observation - paths.price).values, 0, 1e-4)
    leveraged = smc.simulate(replace(model, probabilities=[1, 0], transition_matrix=np.eye(2)), 2, draws=MANY)
    price, level = leveraged.price.values, leveraged.log_volatility.values
    shock = (price[:, 1] - price[:, 0] - 0.01) / np.exp(level[:, 0])
    assert_within_error(shock * (level[:, 1] - 0.7 * level[:, 0] + 0.3 * 4.8), -0.8 * 0.2)


@pytest.mark.parametrize("model", [NILE_MODEL, Walk(NILE_MODEL)])
def test_forecasts_match_kalman(model):
    running = smc.Filter(model, particles=200_000, ess_threshold=0)  # so that the weights matter
    running.run(NILE[:4])
    ahead, exact = running.forecast(3, draws=5000), kalman(NILE_MODEL, np.r_[NILE[:4], [np.nan] * 3])
    mean, variance = exact.filtered_state[0, 4:], exact.filtered_state_cov[0, 0, 4:]
    assert ahead.level.dims == ("draw", "horizon") and ahead.horizon.values.tolist() == [1, 2, 3]
    assert_moments(ahead.level.values, mean, variance)
    if model is NILE_MODEL:
        assert_moments(ahead.observation.values, mean, variance + 15099)
    else:
        assert "observation" not in ahead


def test_forecasts_use_the_calibrated_scale():
    running = smc.Filter(CALIBRATED)
    scale = running.run(STORM).sigma_scale.values[-1]
    level = running.forecast(2, draws=MANY).log_volatility.values
    assert scale > 1.1
    assert_moments(level[:, 1] - 0.5 * level[:, 0], -2.3, (0.1 * scale) ** 2)


class Clock(smc.Model):
    """It has only `step`, and keeps notes of its own."""

    calls = 0

    def step(self, rng, t, previous, y, particles):
        self.calls += 1
        return t + self.calls + rng.normal(0, 1e-3, particles), None

    def draw_observation(self, rng, t, state):
        return np.c_[state, np.full(len(state), t)]


@pytest.mark.parametrize("build", [lambda: CALIBRATED, lambda: Walk(smc.LocalLevel(1, 1, 100)), Clock])
def test_a_forecast_leaves_the_filter_alone(build):
    running = smc.Filter(build(), particles=300)
    running.run(STORM[:30])
    xr.testing.assert_equal(running.forecast(2), running.forecast(2))
    assert not running.forecast(2).equals(running.forecast(2, seed=1))
    whole = smc.particle_filter(build(), STORM, particles=300).isel(time=slice(30, None))
    xr.testing.assert_equal(running.run(STORM[30:]).drop_vars("time"), whole.drop_vars("time"))


def test_a_forecast_goes_on_counting_steps():
    running = smc.Filter(Clock(), particles=10)
    running.run(np.zeros(5))
    assert running.forecast(2, draws=3).observation[0, :, 1].values.tolist() == [5, 6]


class Proposing(smc.Model):
    """A standard normal walk, proposed with another spread even when y is missing."""

    def __init__(self, variance):
        self.variance = variance

    def step(self, rng, t, previous, y, particles):
        move = rng.normal(0, self.variance**0.5, particles)
        return move + (previous if t else 0), log_normal(move, 1) - log_normal(move, self.variance)


def test_a_proposal_is_corrected_by_its_weights():
    runs = [(smc.simulate(Proposing(2), 3, seed=seed).state ** 2).mean("draw") for seed in range(20)]
    assert_within_error(runs, [1, 2, 3])
    with pytest.warns(SgdlmWarning, match="worth only"):
        smc.simulate(Proposing(9), 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smc.simulate(NILE_MODEL, 0), "steps"),
        (lambda: smc.simulate(NILE_MODEL, 2, draws=0), "draws"),
        (lambda: smc.simulate(smc.LocalLevel, 2), "instance"),
        (lambda: smc.Filter(NILE_MODEL).forecast(1), "update"),
        (
            lambda: smc.simulate(type("M", (Clock,), {"draw_observation": lambda *_: 1.0})(), 1),
            "`draw_observation`",
        ),
        (lambda: smc.simulate(type("M", (Clock,), {"monitor": lambda *a: {"time": a[2]}})(), 1), "Rename"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_kernel_is_wider_in_high_volatility():
    """Log-volatilities that never move by themselves show the jitter alone."""
    rules = smc.Calibration(bandwidth=0.3, alert_bandwidth=0.6)
    still = smc.RegimeVolatility([smc.Regime(theta=0, sigma=0)], 0, calibration=rules)
    y = np.random.default_rng(0).normal(0, np.repeat([0.01, 0.06], [20, 40])).cumsum()
    running = smc.Filter(still, particles=2000, ess_threshold=0.9, history=True)
    batch, noise = smc.particle_filter(still, y, particles=2000, ess_threshold=0.9), {False: [], True: []}
    xr.testing.assert_equal(running.run(y), batch)
    for t, now in enumerate(running.history._generations[1:]):
        before = running.history._generations[t].state["log_volatility"]
        if now.ancestors is None:
            np.testing.assert_array_equal(now.state["log_volatility"], before)
        else:
            moves = now.state["log_volatility"] - before[now.ancestors]
            noise[batch.high_volatility[t].item()] += [moves / batch.log_volatility_variance[t].item() ** 0.5]
    for high, width in ((False, 0.3), (True, 0.6)):
        assert stats.kstest(np.concatenate(noise[high]) / width, "norm").pvalue > 1e-3
