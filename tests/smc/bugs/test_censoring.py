import numpy as np
import pytest
from scipy import stats

from sgdlm.smc import bugs

COUNT = 20_000


@pytest.mark.parametrize("proposal", ["auto", "prior"])
def test_censored_lifetimes_give_the_conjugate_posterior(proposal):
    text = "model { rate ~ dgamma(2, 3); for (i in 1:3) { t[i] ~ dweib(1, rate) I(cen[i],) } }"
    model = bugs.compile(text, {"t": [0.5, None, None], "cen": [0.2, 1, 2]}, proposal=proposal)
    runs = [model.filter(particles=2000, seed=seed)["log_likelihood"].item() for seed in range(10)]
    assert np.mean(runs) == pytest.approx(np.log(2 * 3**2 / 6.5**3), abs=5 * stats.sem(runs))


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ("dnorm(one, 1) I(900,)", stats.norm.logsf(899)),
        ("dpois(one) I(2, 3)", np.log(stats.poisson.pmf([2, 3], 1).sum())),
        ("dweib(0.001, one) I(2,)", -(2**0.001)),
        ("dnorm(0, 1) I(one,)", stats.norm.logsf(1)),
        ("dnorm(0, 1) I(1,)", 0),
        ("dnorm(one, 1) T(3,)", 0),
    ],
)
def test_the_weight_is_the_mass_within_the_bounds(law, exact):
    found = bugs.compile(f"model {{ one ~ dbern(1); x ~ {law} }}").filter(particles=50)
    assert found["log_likelihood"] == pytest.approx(exact, rel=1e-12, abs=1e-9)


def test_a_particle_that_cannot_reach_the_bound_is_ruled_out():
    model = bugs.compile("model { k ~ dbern(0.5); x ~ dunif(0, 1 + 3 * k) I(2,) }")
    found = model.filter("x", particles=COUNT)
    assert np.exp(found["log_likelihood"]) == pytest.approx(0.25, abs=4 * 0.25 / COUNT**0.5)
    assert found["x_mean"] == pytest.approx(3, abs=4 * (2 / 3 / COUNT) ** 0.5)
