import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sgdlm import InputError, SgdlmWarning, smc
from sgdlm.errors import NumericalError
from tests.smc.state_spaces import NILE, NILE_MODEL, Bounded, Walk, assert_within_error, kalman, log_normal

both_engines = pytest.mark.parametrize("model", [NILE_MODEL, Walk(NILE_MODEL)], ids=["fused", "numpy"])
thresholds = pytest.mark.parametrize("threshold", [0.05, 0.5, 1])
GAPPY = np.where(np.isin(np.arange(30), [0, 10, 11, 29]), np.nan, NILE[:30])


def repeat(model, y, runs=24, **options):
    return xr.concat([smc.particle_filter(model, y, seed=seed, **options) for seed in range(runs)], "run")


@both_engines
@thresholds
def test_nile_likelihood_and_moments(model, threshold):
    runs, exact = repeat(model, NILE, ess_threshold=threshold), kalman(NILE_MODEL, NILE)
    assert_within_error(np.exp(runs.log_likelihood + 639.300724), 1, errors=4)
    assert runs.log_likelihood.std() < 0.4
    assert_within_error(runs.level_mean, exact.filtered_state[0])
    assert_within_error(runs.level_variance, exact.filtered_state_cov[0, 0])
    np.testing.assert_array_equal(runs.resampled[:, 1:], runs.ess[:, :-1] < threshold * 4000)


@pytest.mark.parametrize("scheme", ["cutpoint", "systematic", "stratified", "residual"])
def test_likelihood_is_unbiased_with_few_particles_and_gaps(scheme):
    filters = [smc.Filter(NILE_MODEL, particles=21, seed=seed, resampling=scheme) for seed in range(600)]
    totals = np.array([sum(each.update(y)["log_predictive"] for y in GAPPY[:14]) for each in filters])
    assert_within_error(np.exp(totals - kalman(NILE_MODEL, GAPPY[:14]).llf), 1, errors=4)


def test_error_shrinks_with_the_root_of_the_particles():
    exact = kalman(NILE_MODEL, NILE).llf
    few, many = (repeat(NILE_MODEL, NILE, 100, particles=n).log_likelihood - exact for n in (250, 16_000))
    assert 6 < np.sqrt((few**2).mean() / (many**2).mean()) < 11


@thresholds
def test_pound_dollar_likelihood(reference_dir, threshold):
    y = np.loadtxt(reference_dir / "data" / "pound_dollar_1981_1985.csv", skiprows=1)
    model = smc.StochasticVolatility(2 * np.log(0.64979), 0.97611, 0.16571)
    runs = repeat(model, y - y.mean(), ess_threshold=threshold).log_likelihood
    assert_within_error(np.exp(runs + 918.692625), 1, errors=4)
    assert runs.std() < 0.7


class Case(smc.Model):
    def __init__(self, case):
        self.case, self.linear = case, case["model"] == "linear"

    def expected(self, t, x):
        return x if self.linear else x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1))

    def initial(self, rng, particles):
        return self.transition(
            rng, 0, rng.normal(self.case["mean_x0"], self.case["var_x0"] ** 0.5, particles)
        )

    def transition(self, rng, t, x):
        return self.expected(t, x) + self.case["var_x"] ** 0.5 * rng.standard_normal(len(x))

    def log_observation(self, t, x, y):
        return log_normal(y - (x if self.linear else x**2 / 20), self.case["var_y"])

    def log_transition(self, t, previous, x):
        return log_normal(x - self.expected(t, previous), self.case["var_x"])


@pytest.mark.slow
@thresholds
@pytest.mark.parametrize("number", range(6))
def test_reference_cases(reference_dir, number, threshold):
    case = json.loads((reference_dir / "reference" / "state_space_cases.json").read_text())[number]
    runs = repeat(Case(case), case["y"], 20, particles=8000, ess_threshold=threshold, smooth="backward")
    assert_within_error(np.exp(runs.log_likelihood - case["log_likelihood"]), 1, errors=4)
    for ours, theirs in (("state", "filter"), ("smoothed_state", "smoother")):
        # A mode too rare to be drawn in any run leaves no trace in the standard error.
        variance = np.array(case[f"{theirs}_variance"])
        assert_within_error(runs[f"{ours}_mean"], case[f"{theirs}_mean"], slack=0.005 * variance**0.5)
        assert_within_error(runs[f"{ours}_variance"], variance, slack=0.02 * variance)


@both_engines
@pytest.mark.parametrize("smooth", ["genealogy", "backward"])
def test_smoothers_match_kalman_across_gaps(model, smooth):
    runs, exact = repeat(model, GAPPY, particles=3000, smooth=smooth), kalman(NILE_MODEL, GAPPY)
    assert_within_error(runs.smoothed_level_mean, exact.smoothed_state[0])
    assert_within_error(runs.smoothed_level_variance, exact.smoothed_state_cov[0, 0])
    assert_within_error(np.exp(runs.log_likelihood - exact.llf), 1)


def test_backward_smoothing_keeps_the_early_particles_diverse():
    running = smc.Filter(NILE_MODEL, particles=500, history=True)
    running.run(NILE)
    traced, swapped = (list(each)[-1] for each in (running.history.genealogy(), running.history.backward()))
    assert len(set(swapped.state["level"])) > 4 * len(set(traced.state["level"]))


@pytest.mark.parametrize(
    "model",
    [
        NILE_MODEL,
        Walk(NILE_MODEL),
        smc.StochasticVolatility(13, 0.9, 0.3),
        smc.RegimeVolatility(
            [smc.Regime(mu=4), smc.Regime(mu=5)],
            1000,
            initial_log_volatility=4,
            calibration=smc.Calibration(),
        ),
    ],
)
def test_ticks_equal_a_batch(model):
    batch, running = (
        smc.particle_filter(model, GAPPY, particles=333, seed=5),
        smc.Filter(model, particles=333, seed=5),
    )
    rows = [running.update(None if np.isnan(y) else y) for y in GAPPY]
    for name in rows[0]:
        np.testing.assert_array_equal([row[name] for row in rows], batch[name])
    assert running.log_likelihood == batch.log_likelihood
    assert running.log_likelihood != smc.particle_filter(model, GAPPY, particles=333).log_likelihood


def test_own_proposal_and_changing_shapes():
    class Growing(smc.Model):
        """t + 1 standard normals, of which y sees the first, drawn given y."""

        def step(self, rng, t, previous, y, particles):
            x = rng.normal(size=(particles, t + 1))
            x[:, 0] = y / 2 + x[:, 0] / np.sqrt(2)
            return {"x": x}, log_normal(y, 2)

    y = pd.Series([1.0, -2.0, 0.5], pd.date_range("2020-01-01", periods=3))
    results = smc.particle_filter(Growing(), y, smooth="genealogy")
    assert results.log_likelihood.item() == pytest.approx(log_normal(y, 2).sum())
    np.testing.assert_allclose(results.x_mean[:, 0], y / 2, atol=0.05)
    np.testing.assert_array_equal(results.smoothed_x_mean.notnull(), np.tri(3))
    np.testing.assert_array_equal(results.time, y.index)


@pytest.mark.parametrize("model", [Bounded(1), smc.StochasticVolatility(0, 0.5, 0.1)])
def test_an_impossible_observation_gives_zero_likelihood(model):
    with pytest.warns(SgdlmWarning, match="step 1 ruled out"):
        results = smc.particle_filter(model, [0.5, 1e30, 0.5], particles=10)
    assert results.log_likelihood == -np.inf
    assert results.sizes["time"] == 3


@pytest.mark.parametrize("history", [False, True])
def test_a_filter_without_particles_refuses_to_run_on(history):
    live = smc.Filter(Bounded(1), particles=10, history=history)
    with pytest.warns(SgdlmWarning, match="step 1 ruled out"):
        live.run([0.5, 1e30])
    with pytest.raises(NumericalError, match="Start a new filter"):
        live.run([0.5])


def test_nan_weights_are_an_error():
    with pytest.raises(NumericalError, match="step 0"):
        smc.particle_filter(_NanWeights(), [0.5])


class _NanWeights(smc.Model):
    def step(self, rng, t, previous, y, particles):
        return np.zeros(particles), np.full(particles, np.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": []}, "no steps"),
        ({"y": [1, np.inf]}, "step 1"),
        ({"y": ["a"]}, "numbers"),
        ({"y": [[1, 2]]}, "one number"),
        ({"particles": 0}, "particles"),
        ({"seed": -1}, "seed"),
        ({"ess_threshold": 2}, "ess_threshold"),
        ({"resampling": "best"}, "resampling"),
        ({"smooth": True}, "smooth"),
        ({"model": smc.Model()}, "initial"),
        ({"model": smc.LocalLevel}, "instance"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        smc.particle_filter(**{"model": NILE_MODEL, "y": NILE} | options)
