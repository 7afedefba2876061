import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sgdlm.errors import InputError, NumericalError
from sgdlm.smc.learning.local_level import particle_learning


def local_level(days, gaps=()):
    rng = np.random.default_rng(1)
    y = rng.normal(0, 0.1**0.5, days).cumsum() + rng.normal(size=days)
    y[list(gaps)] = np.nan
    return y


def on_a_grid(y, start_variance=10.0):
    """The exact answer at the last time: a Kalman filter for each pair of variances."""
    logs = np.linspace(-6, 4, 150)
    noise, step = np.exp(np.meshgrid(logs, logs))
    log_mass = stats.invgamma.logpdf(noise, 5, scale=4) + stats.invgamma.logpdf(step, 5, scale=0.4)
    log_mass += np.log(noise * step * (logs[1] - logs[0]) ** 2)
    mean, variance = 0.0, start_variance
    for value in y:
        variance = variance + step
        if not np.isnan(value):
            log_mass += stats.norm.logpdf(value, mean, np.sqrt(variance + noise))
            gain = variance / (variance + noise)
            mean, variance = mean + gain * (value - mean), gain * noise
    exact, mass = {"log_likelihood": special.logsumexp(log_mass)}, special.softmax(log_mass)
    parts = {"level": (mean, variance), "observation_variance": (noise, 0), "level_variance": (step, 0)}
    for name, (centre, spread) in parts.items():
        average = exact[f"{name}_mean"] = (mass * centre).sum()
        exact[f"{name}_sd"] = np.sqrt((mass * (spread + (centre - average) ** 2)).sum())
    return exact


@pytest.mark.parametrize(("days", "gaps", "variance"), [(100, (), 10.0), (30, (0, 1, 9, 10, 29), 1e9)])
def test_the_posterior_is_that_of_a_grid(days, gaps, variance):
    y = local_level(days, gaps)
    runs = [particle_learning(y, particles=10_000, initial_level=(0, variance), seed=s) for s in range(12)]
    for name, exact in on_a_grid(y, variance).items():
        found = [run[name].values.flat[-1] for run in runs]
        assert abs(np.mean(found) - exact) < 4 * stats.sem(found) < 0.05 * max(abs(exact), 0.1), name
    for name in ("level", "observation_variance", "level_variance"):
        assert_allclose(runs[0][name].mean(), runs[0][f"{name}_mean"][-1])


def test_the_error_shrinks_with_the_root_of_the_particles():
    y = local_level(10)
    exact = on_a_grid(y)["log_likelihood"]
    few, many = (
        np.linalg.norm([particle_learning(y, particles=n, seed=s).log_likelihood - exact for s in range(40)])
        for n in (250, 16_000)
    )
    assert 5 < few / many < 13


def test_threads_do_not_change_the_result():
    one, three = (particle_learning(local_level(6, [3]), particles=40_001, threads=n) for n in (1, 3))
    assert one.identical(three)


def test_it_works_at_any_price_and_scale():
    y, unit = local_level(3), 1e-4
    priors = {"observation_prior": (5, 4 * unit**2), "level_prior": (5, 0.4 * unit**2)}
    dated = pd.Series(1e5 + unit * y, pd.date_range("2020-01-01", periods=3))
    moved = particle_learning(dated, particles=500, initial_level=(1e5, 10 * unit**2), **priors)
    plain = particle_learning(y, particles=500)
    assert_allclose(moved["level_sd"], unit * plain["level_sd"], rtol=1e-4)
    assert_allclose(moved["log_predictive"], plain["log_predictive"] - np.log(unit), rtol=1e-4)
    assert (moved["time"].values == dated.index).all()


def test_overflow_is_an_error():
    with pytest.raises(NumericalError):
        particle_learning([0, 1e60, 0, 1], particles=100)


@pytest.mark.parametrize(
    "given",
    [
        *({"y": bad} for bad in ([], [np.inf], [np.nan], [[1.0]], ["a"])),
        *[{"particles": 0}, {"initial_level": (0, -1)}, {"observation_prior": (0.1, 1)}, {"level_prior": 3}],
    ],
)
def test_bad_requests_are_refused(given):
    with pytest.raises(InputError, match=rf"^(particle_learning: )?{next(iter(given))}\b"):
        particle_learning(**{"y": [1.0]} | given)


def test_a_masked_observation_is_missing():
    y = local_level(20, gaps=[3, 11])
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-9), -9)
    assert particle_learning(masked, particles=500).identical(particle_learning(y, particles=500))
