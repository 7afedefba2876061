from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from sgdlm.errors import InputError
from sgdlm.smc import bugs
from sgdlm.smc.bugs.distributions import DISTRIBUTIONS

COUNT = 10_000
MEAN, WEIGHTS = np.array([1.0, -1, 2]), np.array([2.0, 1, 3])
SPREAD = np.array([[2, 0.9, -0.5], [0.9, 1, 0.2], [-0.5, 0.2, 1.5]])
PRECISION = np.linalg.inv(SPREAD)
DATA = {"m": MEAN, "w": WEIGHTS, "S": SPREAD, "P": PRECISION}
pytestmark = pytest.mark.filterwarnings("ignore:.*does not use the data")


def run(body, monitor=(), particles=COUNT, proposal="auto", **data):
    model = bugs.compile(f"model {{ {body} }}", DATA | data, proposal=proposal)
    return model.filter(monitor, particles=particles, probabilities=())


def assert_mean(found, name, exact):
    error = abs(found[f"{name}_mean"].values - exact)
    assert (error <= 4.5 * np.sqrt(found[f"{name}_variance"].values / COUNT) + 1e-9).all()


def assert_same_law(ours, theirs):
    """Of each cell, and of a mixture that depends on how they covary."""
    ours, theirs = (each.reshape(COUNT, -1) for each in (ours, theirs))
    for direction in (*np.eye(ours.shape[1]), np.cos(np.arange(ours.shape[1]))):
        assert stats.ks_2samp(ours @ direction, theirs @ direction, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("name", "parameters", "exact"),
    [
        ("dmnorm", [MEAN, PRECISION], stats.multivariate_normal(MEAN, SPREAD)),
        ("dmnorm.vcov", [MEAN, SPREAD], stats.multivariate_normal(MEAN, SPREAD)),
        ("dmt", [MEAN, PRECISION, 3], stats.multivariate_t(MEAN, SPREAD, 3)),
        ("ddirich", [WEIGHTS], stats.dirichlet(WEIGHTS)),
        ("dmulti", [WEIGHTS, 9], stats.multinomial(9, WEIGHTS / 6)),
        ("dwish", [PRECISION, 4.5], stats.wishart(4.5, SPREAD)),
    ],
)
def test_laws_agree_with_scipy(name, parameters, exact, shared):
    each = [np.array(p, float)[..., None].repeat(1 if shared else COUNT, axis=-1) for p in parameters]
    law, rng = DISTRIBUTIONS[name].law(*each), np.random.default_rng(0)
    x = law.draw(rng, COUNT)
    assert_same_law(np.moveaxis(x, -1, 0), exact.rvs(COUNT, random_state=rng))
    density = exact.logpmf if name == "dmulti" else exact.logpdf
    np.testing.assert_allclose(law.log_density(x)[:5], [density(x[..., i]) for i in range(5)])
    low, high = law.support()
    assert ((low <= x) & (x <= high)).all()


def test_matrix_nodes_and_structural_zeros():
    body = "W[1:3,1:3] ~ dwish(P, 4); x[1:3] ~ ddirch(a); y[1:3] ~ ddirch(a)"
    found = run(body, ["W", "x"], a=[1, 0, 3], y=[0.4, 0, 0.6])
    assert_mean(found, "W", 4 * SPREAD)
    assert_mean(found, "x", [0.25, 0, 0.75])
    assert found["log_likelihood"] == pytest.approx(stats.beta(1, 3).logpdf(0.4))


def test_a_sample_is_as_likely_as_the_product_of_its_weights():
    weights = np.array([1.0, 2, 0, 3, 4])
    choices = np.array([np.isin(range(5), pair) for pair in combinations(range(5), 2)])
    chances = np.where(choices, weights, 1).prod(axis=1)
    found = run("x[1:5] ~ dsample(a, 2); y[1:5] ~ dsample(a, 2)", "x", a=weights, y=[0, 1, 0, 1, 0])
    assert_mean(found, "x", chances @ choices / chances.sum())
    assert found["log_likelihood"] == pytest.approx(np.log(6 / chances.sum()))


@pytest.mark.parametrize(
    ("law", "y", "exact"),
    [
        ("dmnorm(1, 4)", 2, stats.norm(1, 0.5).logpdf(2)),
        ("dmnormvar(1, 4)", 2, stats.norm(1, 2).logpdf(2)),
        ("dmt(1, 4, 3)", 2, stats.t(3, 1, 0.5).logpdf(2)),
        ("dwish(4, 3)", 2, stats.wishart(3, 0.25).logpdf(2)),
        ("dmulti(0.3, 2)", 2, 0),
        ("ddirch(3)", 1, 0),
        ("dcat(3)", 1, 0),
        ("dsample(3, 1)", 1, 0),
    ],
)
def test_length_one(law, y, exact):
    found = run(f"y[1:1] ~ {law}; z <- logdensity.{law[1:].replace('(', '(y, ')}", "z", 1, y=y)
    assert [found["log_likelihood"], found["z_mean"]] == pytest.approx([exact, exact])


PULL = SPREAD[1:, 0] / 2
LEFT = np.diag(SPREAD)[1:] - 2 * PULL**2


@pytest.mark.parametrize(
    ("law", "y", "marginal", "mean", "variance"),
    [
        ("dmnorm(m, P)", 4, stats.norm(1, 2**0.5).logpdf(4), MEAN[1:] + 3 * PULL, LEFT),
        ("dmnormvar(m, S)", 4, stats.norm(1, 2**0.5).logpdf(4), MEAN[1:] + 3 * PULL, LEFT),
        ("dmt(m, P, 9)", 4, stats.t(9, 1, 2**0.5).logpdf(4), MEAN[1:] + 3 * PULL, LEFT * (9 + 4.5) / 8),
        ("dmulti(w, 9)", 1, stats.binom(9, 1 / 3).logpmf(1), np.array([2, 6]), 1.5),
        ("ddirch(w)", 0.2, stats.beta(2, 4).logpdf(0.2), np.array([0.2, 0.6]), 0.64 * 3 / 80),
    ],
)
def test_partly_missing_vectors(law, y, marginal, mean, variance):
    body = f"y[1:3] ~ {law}; square[1:2] <- (y[2:3] - centre)^2"
    found = run(body, ["y", "square"], y=[y, None, None], centre=mean)
    assert found["log_likelihood"] == pytest.approx(marginal)
    assert_mean(found, "y", [y, *mean])
    assert_mean(found, "square", variance)


@pytest.mark.parametrize("parent", ["a ~ dnorm(0, 1); v[1:3] <- a * w", "v[1:3] ~ dmnormvar(0 * m, V)"])
def test_the_normal_proposal_is_exact_for_the_seen_cells(parent):
    prior = np.outer(WEIGHTS, WEIGHTS) + np.eye(3) * ("V" in parent)
    found = run(f"{parent}; y[1:3] ~ dmnorm(v + m, P)", particles=3, y=[0.5, None, 1], V=prior)
    exact = stats.multivariate_normal(MEAN[::2], (prior + SPREAD)[::2, ::2])
    assert found["log_likelihood"] == pytest.approx(exact.logpdf([0.5, 1]))


@pytest.mark.parametrize("proposal", ["auto", "prior"])
def test_a_missing_cell_informs_its_children(proposal):
    body = "a ~ dnorm(0, 1); y[1:3] ~ dmnorm(a + m, P); z ~ dnorm(y[2], 1)"
    model = bugs.compile(f"model {{ {body} }}", DATA | {"y": [0.5, None, 1], "z": 0}, proposal=proposal)
    runs = [model.filter(particles=1000, seed=seed)["log_likelihood"].item() for seed in range(10)]
    exact = stats.multivariate_normal(MEAN, SPREAD + 1 + np.diag([0, 1, 0])).logpdf([0.5, 0, 1])
    assert np.mean(runs) == pytest.approx(exact, abs=5 * stats.sem(runs))


def test_other_laws_cannot_be_partly_missing():
    with pytest.raises(InputError, match=r"y\[1:3\] is partly missing.*Give all of it or none"):
        run("y[1:3] ~ dsample(w, 2)", y=[1, None, 0])
