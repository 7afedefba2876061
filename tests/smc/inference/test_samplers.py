import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
from scipy.signal import lfilter

from sgdlm import Config, InputError, SgdlmWarning, smc
from sgdlm.engines.cluster.connection import connect
from sgdlm.smc.inference.diagnostics import diagnose
from tests.smc.state_spaces import NILE, NILE_MODEL, Bounded, assert_within_error, kalman, log_normal

level = partial(smc.LocalLevel, initial_mean=1000, initial_variance=1e5)
NOISE = np.random.default_rng(0).normal(size=(4, 1000))
PRIOR = {"observation_variance": stats.lognorm(1, scale=1e4), "level_variance": stats.lognorm(1, scale=3e3)}


def assert_mean(draws, exact):
    """The means of long batches are nearly independent."""
    assert_within_error(np.reshape(draws.values, (20, -1)).mean(axis=1), exact, errors=4)


@pytest.mark.slow
def test_pmmh_matches_a_grid_posterior():
    y = NILE[:50]
    logs = np.meshgrid(np.linspace(6, 13, 150), np.linspace(3, 13, 150))
    noise, step = np.exp(logs)
    density = log_normal(logs[0] - np.log(1e4), 1) + log_normal(logs[1] - np.log(3e3), 1)
    mean, variance = 1000, 1e5
    for value in y:
        density += log_normal(value - mean, variance + noise)
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (value - mean), gain * noise + step
    weights = np.exp(density - density.max())
    draws = smc.pmmh(level, y, PRIOR, draws=2500, warmup=300, chains=2, particles=128, threads=1)
    for name, grid in zip(PRIOR, logs, strict=True):
        centre = np.average(grid, weights=weights)
        assert_mean(np.log(draws[name]), centre)
        assert_mean((np.log(draws[name]) - centre) ** 2, np.average((grid - centre) ** 2, weights=weights))
    assert draws.accepted.mean() > 0.3


def test_vague_priors_need_no_start_and_no_particles():
    """The medians of these priors are beyond what the model takes."""
    vague = dict.fromkeys(PRIOR, stats.invgamma(0.001, scale=0.001))
    draws = smc.pmmh(level, NILE, vague, chains=2, threads=1)
    # Durbin and Koopman's estimates, which lie within a posterior deviation of the median.
    for name, likeliest in {"observation_variance": 15099, "level_variance": 1469}.items():
        assert abs(np.log(draws[name] / likeliest).median()) < np.log(draws[name]).std() < 1
        assert draws[f"{name}_r_hat"] < 1.02


def test_noisier_likelihoods_get_more_particles():
    sharp = smc.LocalLevel(300, 2e4, initial_mean=1000, initial_variance=1e5)
    counts = [smc.pimh(each, NILE[:20], draws=8, chains=2).attrs["particles"] for each in (NILE_MODEL, sharp)]
    assert counts[0] == 500 and counts[1] > 1000


def test_a_model_that_fails_says_why():
    def build(top):
        if top > 3:
            raise ValueError("too high")
        return Bounded(top)

    with pytest.warns(SgdlmWarning, match="of the proposals.*too high"):
        draws = smc.pmmh(build, [1.0], {"top": stats.uniform(0, 4)}, particles=1, threads=1)
    assert_mean(draws.top, 2 / np.log(3))
    with pytest.raises(ValueError, match="too high"):
        smc.pmmh(build, [1.0], {"top": stats.uniform(5, 4)}, particles=1, threads=1)


@pytest.mark.slow
def test_a_chain_is_continued():
    first = short_run(threads=1)
    longer = smc.pmmh(level, NILE[:10], PRIOR, resume=first, particles=50, threads=1)
    assert dict(longer.sizes) == {"chain": 2, "draw": 1040} and longer.level_variance_r_hat < 1.02
    np.testing.assert_array_equal(longer.level_variance[:, :40], first.level_variance)
    for y, resume in ((NILE[:11], first), (NILE[:10], first.isel(chain=0))):
        with pytest.raises(InputError, match="resume"):
            smc.pmmh(level, y, PRIOR, resume=resume)


def test_plots():
    draws = short_run(threads=1)
    lines = smc.plot_trace(draws, "level_variance", Figure().subplots()).lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], draws.level_variance)
    (median,) = smc.plot_posterior(draws, "level_variance", Figure().subplots()).lines
    assert median.get_xdata()[0] == draws.level_variance.median()
    with pytest.raises(InputError, match="Leave only chain and draw"):
        smc.plot_trace(draws.isel(chain=0), "level_variance")


@pytest.mark.slow
def test_a_flat_likelihood_returns_the_prior_under_every_kind_of_bound():
    laws = {
        "a": stats.norm(3, 2),
        "b": stats.gamma(2, 1),
        "c": stats.beta(2, 4, -1, 3),
        "d": stats.weibull_max(2),
    }
    draws = smc.pmmh(lambda **_: Bounded(1), [0.5], laws, draws=3000, chains=1, particles=1, threads=1)
    for name, law in laws.items():
        assert_mean(draws[name], law.mean())
        assert_mean(draws[name] < law.ppf(0.2), 0.2)


def test_zero_likelihood_is_rejected_and_parameters_may_be_vectors():
    prior = smc.Prior(lambda values: 0.0, {"top": (0, [2, 4])})
    draws = smc.pmmh(
        lambda top: Bounded(top[0]), [1.0], prior, start={"top": [1.5, 1]}, particles=1, threads=1
    )
    assert draws.top[..., 0].min() > 1
    assert_mean(draws.top[..., 0], 1 / np.log(2))
    assert_mean(draws.top[..., 1], 2)


@pytest.mark.slow
def test_pimh_is_exact_with_few_particles():
    paths = smc.pimh(NILE_MODEL, NILE[:5], particles=4, draws=2000, chains=1).level
    exact = kalman(NILE_MODEL, NILE[:5])
    for t in (0, 2, 4):
        assert_mean(paths[..., t], exact.smoothed_state[0, t])
        assert_mean((paths[..., t] - exact.smoothed_state[0, t]) ** 2, exact.smoothed_state_cov[0, 0, t])


def test_scan_matches_kalman():
    grid = {"observation_variance": [1e4, 2e4], "level_variance": [1e3, 2e3, 4e3]}
    exact = [
        [kalman(level(a, b), NILE).llf for b in grid["level_variance"]] for a in grid["observation_variance"]
    ]
    scans = [smc.likelihood_scan(level, NILE, grid, seed=seed).log_likelihood for seed in range(12)]
    assert scans[0].dims == tuple(grid)
    assert_within_error(np.exp(np.array(scans) - exact), 1)


def short_run(**options):
    with pytest.warns(SgdlmWarning, match="cannot be trusted yet"):
        return smc.pmmh(level, NILE[:10], PRIOR, draws=40, warmup=30, chains=2, particles=50, **options)


def test_threads_give_the_same_chains():
    alone = short_run(threads=1)
    assert not alone.level_variance[0].equals(alone.level_variance[1].assign_coords(chain=0))
    xr.testing.assert_identical(short_run(threads=2), alone)


@pytest.mark.slow
def test_a_cluster_gives_the_same_chains():
    alone = short_run(threads=1)
    with connect(Config(workers=2, device="cpu")) as client:
        xr.testing.assert_identical(short_run(client=client), alone)


@pytest.mark.slow
def test_arviz_reads_the_draws():
    with warnings.catch_warnings(action="ignore"):  # It announces its next release on import.
        import arviz
    draws = short_run()
    summary = arviz.summary(draws, round_to="none")
    assert list(summary.index) == list(PRIOR)
    for sample in (draws.level_variance.values, lfilter([1], [1, -0.9], NOISE), np.exp(NOISE) + np.c_[0:4]):
        found = diagnose(sample)
        assert found.r_hat == pytest.approx(arviz.rhat(sample))
        assert found.ess_bulk == pytest.approx(arviz.ess(sample), rel=0.05, abs=3)
        assert found.ess_tail == pytest.approx(arviz.ess(sample, method="tail"), rel=0.05, abs=3)
    assert summary["mean"]["level_variance"] == pytest.approx(draws.level_variance.mean().item())


def test_a_lone_chain_that_drifts_or_never_moves_is_caught():
    assert diagnose(NOISE[:1]).r_hat < 1.05 < diagnose(NOISE[:1].cumsum(axis=1)).r_hat
    assert diagnose(np.ones((2, 100))) == (np.inf, 1, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"top": -1}}, "strictly between"),
        ({"start": {"top": 0.5}}, "zero at the start"),
        ({"start": {"other": 1}}, "no prior"),
        ({"prior": {"top": 3}}, "no density"),
        ({"chains": 0}, "chains"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        smc.pmmh(Bounded, [1.0], **{"prior": {"top": stats.uniform(0, 4)}} | options)
