"""Unknown parameters: noticing them, sampling them and scanning them."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import posteriors
from sgdlm import InputError, SgdlmWarning
from sgdlm.cli import main
from sgdlm.smc import bugs
from sgdlm.smc.bugs.likelihood import PlanLikelihood
from sgdlm.smc.filtering.cloud import Settings
from tests.smc.state_spaces import assert_within_error

LEVEL = posteriors.drifting_level(np.random.default_rng(1))
MEAN = "model { mu ~ dnorm(0, 1e-6); for (i in 1:3) { x[i] ~ dnorm(mu, 2); y[i] ~ dnorm(x[i], 2) } }"
SEEN = {"y": [501.0, 499.0, 503.0]}


def assert_mean(draws, exact):
    """The means of long batches are nearly independent."""
    assert_within_error(draws.values.reshape(20, -1, *draws.shape[2:]).mean(axis=1), exact, errors=4.5)


@pytest.mark.slow
def test_a_static_parameter_is_sent_to_pmmh_and_the_advice_works():
    model = bugs.compile(LEVEL.text, LEVEL.data)
    with pytest.warns(SgdlmWarning, match="left latent .* Sample drift, noise, shock by PMMH"):
        model.filter("x")
    with pytest.warns(SgdlmWarning, match="Sample drift, shock by PMMH"):
        model.likelihood_scan({"noise": [1.0]})
    draws = model.pmmh("drift, noise, shock", draws=1000, threads=1)
    assert posteriors.largest_error(draws, posteriors.exact_moments(LEVEL, 40)) < 0.2


@pytest.mark.parametrize(
    "body",
    [
        "x[1] ~ dnorm(0, 1); for (t in 2:60) { x[t] ~ dnorm(x[t-1], 1) }",
        "for (t in 1:63) { e[t] ~ dnorm(0, 1) } for (t in 1:60) { x[t] <- sum(e[t:t+3]) }",
        "x[1] <- 0; for (t in 2:60) { e[t] ~ dnorm(0, 1); x[t] <- x[t-1] + e[t] }",
        "for (t in 1:11) { x[t] ~ dnorm(0, 1) } for (t in 12:60) { x[t] ~ dnorm(sum(x[t-11:t-1]) / 20, 1) }",
    ],
)
def test_states_are_not_taken_for_parameters(body):
    text = f"model {{ {body}; for (t in 1:60) {{ y[t] ~ dnorm(x[t], 2) }} }}"
    assert np.isfinite(bugs.compile(text, {"y": np.sin(np.arange(60))}).filter()["log_likelihood"])


@pytest.mark.slow
@pytest.mark.parametrize("make", posteriors.CASES[1:])
@pytest.mark.every(2)
def test_vague_priors(make):
    case = make(np.random.default_rng(0))
    draws = bugs.compile(case.text, case.data).pmmh(list(case.grids), seed=7)
    assert posteriors.largest_error(draws, posteriors.exact_moments(case)) < 0.2


@pytest.mark.parametrize("resampling", ["systematic", "residual", "stratified", "cutpoint"])
def test_each_row_of_a_batch_is_unbiased_for_its_own_values(resampling):
    y = LEVEL.data["y"][:8]
    model = bugs.compile(LEVEL.text, {"y": y})
    likelihood = PlanLikelihood(model._plan(model._link(LEVEL.grids), ()), {})
    points = [{"drift": 0.0, "noise": 1.0, "shock": 0.3}, {"drift": 0.4, "noise": 0.7, "shock": 1.0}]
    found = likelihood.estimate_batch(points * 2000, Settings(20, 0, 0.8, resampling), paths=False)
    for first, (drift, noise, shock) in enumerate(map(dict.values, points)):
        steps = np.arange(8)
        covariance = 100 + shock**2 * np.minimum.outer(steps, steps) + noise**2 * np.eye(8)
        exact = stats.multivariate_normal(drift * steps, covariance).logpdf(y)
        assert_within_error(np.exp([each.log_likelihood - exact for each in found[first::2]]), 1)


def test_seasonal_parameters_and_those_of_one_step_are_noticed():
    text = """model { for (k in 1:12) { s[k] ~ dnorm(0, 1e-4) }
      for (t in 1:120) { x[t] ~ dnorm(s[month[t]], 4); y[t] ~ dnorm(x[t], 1) } }"""
    y = np.random.default_rng(0).normal(size=120)
    with pytest.warns(SgdlmWarning, match="Sample s by PMMH"):
        bugs.compile(text, {"y": y, "month": np.arange(120) % 12 + 1}).filter()
    text = "model { mu ~ dnorm(0, 1e-6); for (i in 1:120) { y[i] ~ dt(mu, tau, 30) } }"
    with pytest.warns(SgdlmWarning, match="likeliest point, ess is under 30.*Sample mu by PMMH"):
        bugs.compile(text, {"y": y, "tau": 1}).likelihood_scan({"tau": [0.5, 1]})


def test_a_parameters_filter_is_not_passed_off_as_its_posterior():
    model = bugs.compile(MEAN.replace("1e-6", "1"), {"y": [0, 2, 2]})
    with pytest.warns(SgdlmWarning, match="summaries of mu .* have not seen the later data"):
        model.filter("mu")
    assert model.filter("mu", smooth="genealogy")["smoothed_mu_mean"] == pytest.approx(1, abs=0.06)


def test_what_the_data_give_of_a_variable_stays_given():
    text = "model { for (j in 1:2) { b[j] ~ dnorm(0, 1e-6) }; y ~ dnorm(b[1] + b[2], 1) }"
    assert_mean(bugs.compile(text, {"b": [2, None], "y": 5}).pmmh("b")["b[2]"], 3)
    with pytest.raises(InputError, match="overlaps"):
        bugs.compile(text, {"y": 5}).pmmh("b, b[1]")
    with pytest.warns(SgdlmWarning, match=r"the data give b\[1\], but"):
        assert_mean(bugs.compile(text, {"b": [2, 1], "y": 5}).pmmh("b[1]")["b[1]"], 4)
    with pytest.raises(InputError, match="the data give part of x"):
        bugs.compile("model { x ~ dmnorm(m, P) }", {"x": [5, None], "m": [0, 0], "P": np.eye(2)}).pmmh("x")


def test_both_signs_are_found_and_mass_on_a_bound_is_warned_of():
    assert_mean(
        bugs.compile("model { a ~ dnorm(0, 0.01); y ~ dnorm(a^2, 1) }", {"y": 9}).pmmh("a")["a"] > 0, 0.5
    )
    with pytest.warns(SgdlmWarning, match="rounds onto its bound"):
        bugs.compile("model { p ~ dbeta(0.01, 0.01); y ~ dbin(p, 5) }", {"y": 5}).pmmh("p")


def test_a_run_cut_short_warns():
    with pytest.warns(SgdlmWarning, match="mu cannot be trusted yet.*Raise --warmup"):
        bugs.compile(MEAN, SEEN).pmmh("mu", draws=30, warmup=5)


@pytest.mark.slow
def test_shares_and_precision_matrices_have_their_conjugate_posteriors():
    y = np.array([[1.0, 2.0], [-1.0, -0.5], [0.3, 1.0]])
    text = """model { p[1:4] ~ ddirch(alpha); k[1:4] ~ dmulti(p, 9); W[1:2, 1:2] ~ dwish(R, 3)
      for (i in 1:3) { y[i, 1:2] ~ dmnorm(zero, W) } }"""
    data = {"alpha": [1, 2, 0, 0.5], "k": [6, 0, 0, 3], "R": np.eye(2), "zero": [0, 0], "y": y}
    draws = bugs.compile(text, data).pmmh("p, W", threads=1)
    assert_mean(draws["p"][..., [0, 1, 3]], np.array([7, 2, 3.5]) / 12.5)
    assert_mean(draws["W"], 6 * np.linalg.inv(np.eye(2) + y.T @ y))
    assert not draws["p"][..., 2].any()


def test_the_command_samples_and_continues(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.bug").write_text(MEAN)
    (tmp_path / "d.json").write_text(json.dumps(SEEN))
    run = "bugs m.bug --data d.json --monitor x[2:3] --parameters mu"
    assert main(f"{run} --draws 20 --out short".split()) == 0
    assert "Continue the chains with --resume" in capsys.readouterr().err
    assert main(f"{run} --draws 480 --resume short --out long".split()) == 0
    printed, draws = capsys.readouterr(), xr.open_zarr("long").load()
    assert "R-hat" in printed.out and not printed.err
    assert dict(draws["x"].sizes) == {"chain": 4, "draw": 500, "x_dim_0": 2}
    assert_mean(draws["mu"], 501)
    assert_mean(draws["x"], [500, 502])
    for wrong in ("--resume none", "--smooth backward", "--draws 0"):
        assert main(f"{run} {wrong} --out other".split()) == 2
    assert main(["bugs", "m.bug", "--draws", "9", "--out", "other"]) == 2


def test_a_scan_recomputes_the_data_block_but_keeps_its_draws():
    text = """data { w <- 1 / v; v <- s^2; b ~ dnorm(0, 1 / s) }
      model { s ~ dunif(0, 9); a ~ dnorm(0, 1); b ~ dnorm(a, w) }"""
    model, sds = bugs.compile(text, {"s": 1}), np.array([0.5, 1, 3])
    exact = stats.norm(0, np.hypot(1, sds)).logpdf(model.data["b"])
    assert_allclose(model.likelihood_scan({"s": sds})["log_likelihood"], exact)
    with pytest.raises(InputError, match="computes w from a parameter"):
        model.pmmh("s")
