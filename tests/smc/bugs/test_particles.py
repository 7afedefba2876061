"""Invalid particles, parts of variables, the particles themselves, and simulation."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from sgdlm.errors import InputError, NumericalError, SgdlmWarning
from sgdlm.smc import bugs
from tests.smc.state_spaces import assert_within_error

WALK = """model { x[1] ~ dnorm(0, 1); for (t in 2:n) { x[t] ~ dnorm(x[t-1], 1) }
  for (t in 1:n) { y[t] ~ dnorm(x[t], 1) } }"""
COUNTS = np.arange(60)


def test_a_particle_without_weight_may_be_invalid():
    text = "model { r ~ dnorm(0.5, 1); above ~ dinterval(r, 0); k ~ dpois(r); z <- log(r); o ~ dpois(k + 1) }"
    model, rates = bugs.compile(text, {"above": 1, "o": 3}), np.arange(0.005, 8, 0.01)
    seen = stats.poisson.pmf(COUNTS, rates[:, None]) @ stats.poisson.pmf(3, COUNTS + 1)
    joint = 0.01 * stats.norm.pdf(rates, 0.5) * seen
    runs = xr.concat([model.filter("z", seed=seed, smooth="genealogy") for seed in range(20)], "run")
    assert_within_error(np.exp(runs["log_likelihood"].values), joint.sum())
    assert_within_error(runs["smoothed_z_mean"].values, joint @ np.log(rates) / joint.sum())
    assert runs["z_quantile"].notnull().all()


def test_an_invalid_particle_gets_no_weight_and_a_warning():
    model = bugs.compile("model { a ~ dpois(3); left <- 5 - a; b ~ dpois(left); o ~ dpois(b + 1) }", {"o": 2})
    later = stats.poisson.pmf(COUNTS, 5 - COUNTS[:6, None]) @ stats.poisson.pmf(2, COUNTS + 1)
    with pytest.warns(SgdlmWarning, match=r"b is not a number for [789]\.?\d?% of the particles"):
        found = [model.filter(seed=seed)["log_likelihood"].item() for seed in range(20)]
    assert_within_error(np.exp(found), stats.poisson.pmf(COUNTS[:6], 3) @ later)


def test_the_cause_is_named_and_a_monitor_rules_nothing_out():
    with pytest.warns(SgdlmWarning, match="root is not a number"):
        bugs.compile("model { a ~ dnorm(0, 1); root <- sqrt(a); o ~ dnorm(root, 1) }", {"o": 1}).filter()
    model = bugs.compile("model { m ~ dnorm(0, 1); a ~ dnorm(m, 1); root <- sqrt(a) }")
    for call in (lambda: model.filter("root"), lambda: model.pmmh("m", "root", warmup=0)):
        with pytest.raises(NumericalError, match="root is not a number"):
            call()


def test_parts_of_variables():
    model = bugs.compile(WALK, {"n": 5, "y": np.arange(5)})
    whole = model.filter("x")
    for parts, cells in {"x[2:4]": [2, 3, 4], "x[ 3:n ], x[1]": [1, 3, 4, 5], "x[]": [1, 2, 3, 4, 5]}.items():
        xr.testing.assert_identical(model.filter(parts), whole.sel(x_dim_0=cells))
    for wrong in ("x[0]", "x[2:9]", "x[3:2]", "x[1,1]", "x[1", "x[y]", "x[1:2:3]"):
        with pytest.raises(InputError, match=r"within x\[1:5\]"):
            model.filter(wrong)


def test_the_particles_give_the_summaries():
    found = bugs.compile(WALK, {"n": 3, "y": [1, 2, 0]}).filter("x", smooth="genealogy", keep_particles=True)
    for name in ("x", "smoothed_x"):
        assert_allclose(
            xr.dot(found[f"{name}_particles"], found[f"{name}_weights"], dim="particle"),
            found[f"{name}_mean"],
        )


def test_missing_observations_are_forecasts():
    found = bugs.compile(WALK, {"n": 3, "y": [4, None, None]}).filter("y[2:3]", particles=100_000)
    assert_allclose(found["y_mean"], 2, atol=0.03)
    assert_allclose(found["y_variance"], [2.5, 3.5], rtol=0.03)


def test_simulation_draws_what_is_named_and_keeps_the_other_data():
    model = bugs.compile(WALK, {"n": 3, "y": [9, 9, 9], "x": [5, None, None]})
    y = model.simulate("y[2:3]", draws=40_000)["y"]
    assert y.dims == ("draw", "y_dim_0")
    assert_allclose(y.mean("draw"), 5, atol=0.04)
    assert_allclose(np.cov(y.T), [[2, 1], [1, 3]], atol=0.1)
    later = bugs.compile(WALK, {"n": 3, "x": [5, 7, 9]}).simulate("x[3]", draws=10_000)["x"]
    assert_allclose([later.mean(), later.std()], [7, 1], atol=0.05)


def test_the_data_block_can_be_skipped():
    text = "data { o ~ dnorm(truth, 1) } model { a ~ dnorm(0, 1); o ~ dnorm(a, 1) }"
    with pytest.raises(InputError, match="--skip-data-block"):
        bugs.compile(text, {"o": 1})
    found = bugs.compile(text, {"o": 1}, skip_data_block=True).filter()
    assert_allclose(found["log_likelihood"], stats.norm.logpdf(1, 0, 2**0.5))
