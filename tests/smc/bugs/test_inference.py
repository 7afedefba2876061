import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from sgdlm.cli import main
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.smc import bugs
from sgdlm.smc.bugs.ordering import schedule

EXAMPLES = Path(__file__).parents[3] / "examples" / "bugs"
CASE = """model {{
  x0 ~ dnormvar(mean_x0, var_x0)
  for (t in 1:length(y)) {{
    x[t] ~ dnormvar({move}, var_x)
    y[t] ~ dnormvar({seen}, var_y)
    before[t+1] <- x[t]
  }}
  before[1] <- x0
}}"""
LINEAR = CASE.format(move="before[t]", seen="x[t]")
NONLINEAR = CASE.format(move="before[t]/2 + 25*before[t]/(1 + before[t]^2) + 8*cos(1.2*t)", seen="x[t]^2/20")
WALK = {"mean_x0": 0, "var_x0": 1, "var_x": 1, "var_y": 0.5, "y": [0.3, 1.2, np.nan, 2.5, 1.9, 0.4]}
rough = pytest.mark.filterwarnings("ignore:.*ess is under")


def example(name, **options):
    return bugs.load(EXAMPLES / f"{name}.bug", EXAMPLES / f"{name}.json", **options)


def repeated(model, monitor=(), runs=12, **options):
    return xr.concat([model.filter(monitor, seed=seed, **options) for seed in range(runs)], "run")


def assert_near(estimates, exact, slack=1e-4):
    error = abs(estimates.mean("run") - np.asarray(exact))
    assert (error < 6 * estimates.std("run", ddof=1) / estimates.sizes["run"] ** 0.5 + slack).all()


def conditioned(prior, loading, noise, y):
    """The log-likelihood, and the mean and variances of a centred normal vector."""
    seen = ~np.isnan(y)
    loading, y = loading[seen], np.array(y)[seen]
    total = loading @ prior @ loading.T + noise[np.ix_(seen, seen)]
    gain = prior @ loading.T @ np.linalg.inv(total)
    return stats.multivariate_normal(cov=total).logpdf(y), gain @ y, np.diag(prior - gain @ loading @ prior)


def exact_walk(var_y=0.5):
    times = np.arange(1, 7)
    return conditioned(1.0 + np.minimum.outer(times, times), np.eye(6), var_y * np.eye(6), WALK["y"])


@rough
@pytest.mark.slow
@pytest.mark.parametrize("number", range(6))
def test_reference_cases(reference_dir, number):
    case = json.loads((reference_dir / "reference" / "state_space_cases.json").read_text())[number]
    data, linear = {name: case[name] for name in WALK}, case["model"] == "linear"
    model = bugs.compile(LINEAR if linear else NONLINEAR, data)
    found = repeated(model, "x", particles=8000, smooth="backward", probabilities=())
    assert_near(found["log_likelihood"], case["log_likelihood"])
    for ours, theirs in (("x", "filter"), ("smoothed_x", "smoother")):
        for moment in ("mean", "variance"):
            exact = np.array(case[f"{theirs}_{moment}"])
            # A far mode that few runs visit adds to a variance more than their spread shows.
            assert_near(found[f"{ours}_{moment}"], exact, 1e-4 if linear else 0.02 * abs(exact))
    if linear:
        prior = repeated(bugs.compile(LINEAR, data, proposal="prior"), particles=8000)
        squares = [((each["log_likelihood"] - case["log_likelihood"]) ** 2).mean() for each in (found, prior)]
        assert squares[0] < squares[1] / 2


@pytest.mark.parametrize(("proposal", "smooth"), [("auto", "backward"), ("prior", "genealogy")])
def test_random_walk_with_a_gap(proposal, smooth):
    found = repeated(bugs.compile(LINEAR, WALK, proposal=proposal), ["x", "y"], smooth=smooth, particles=2000)
    likelihood, mean, variance = exact_walk()
    assert_near(found["log_likelihood"], likelihood)
    assert_near(found["smoothed_x_mean"], mean)
    assert_near(found["smoothed_x_variance"], variance)
    assert_near(found["smoothed_x_quantile"].sel(probability=0.95), stats.norm.ppf(0.95, mean, variance**0.5))
    assert_near(found["smoothed_y_variance"], np.where(np.isnan(WALK["y"]), variance + 0.5, 0))
    assert_near(found["x_mean"].sel(x_dim_0=3) - found["x_mean"].sel(x_dim_0=2), 0)


def test_backward_smoothing_respects_a_state_that_is_computed():
    text = """model { e[1] ~ dnormvar(0, 2); x[1] <- e[1]
      for (t in 2:6) { e[t] ~ dnorm(0, 1); x[t] <- x[t-1] + e[t] }
      for (t in 1:6) { y[t] ~ dnorm(x[t], 2) } }"""
    found = repeated(bugs.compile(text, {"y": WALK["y"]}), "x", smooth="backward", particles=2000)
    assert_near(found["smoothed_x_mean"], exact_walk()[1])


@rough
def test_tracking_agrees_with_the_joint_normal():
    data = json.loads((EXAMPLES / "tracking.json").read_text()) | {"n": 5, "start": [0] * 4}
    model, each = bugs.load(EXAMPLES / "tracking.bug", data), np.eye(5)
    spread = np.linalg.inv(np.eye(20) - np.kron(np.eye(5, k=-1), data["F"]))
    prior, y = spread @ np.kron(each, data["Q"]) @ spread.T, model.data["y"].T.ravel()
    likelihood, mean, _ = conditioned(prior, np.kron(each, np.eye(2, 4)), np.kron(each, data["R"]), y)
    found = repeated(model, "x", smooth="backward", particles=1000, probabilities=())
    assert set(model.proposals.values()) == {"normal"}
    assert_near(found["log_likelihood"], likelihood)
    assert_near(found["smoothed_x_mean"], mean.reshape(5, 4).T)


def test_hidden_markov_chain_agrees_with_enumeration():
    text = """model { c[1] ~ dcat(P[1,]); for (t in 2:4) { c[t] ~ dcat(P[c[t-1],]) }
      for (t in 1:4) { y[t] ~ dnorm(mu[c[t]], 1) } }"""
    move, mu, y = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([-1, 1]), [0.2, 1.5, -0.4, 0.9]
    paths = np.array(list(product(range(2), repeat=4)))
    joint = np.array([move[[0, *c[:-1]], c].prod() * stats.norm.pdf(y, mu[c]).prod() for c in paths])
    model = bugs.compile(text, {"P": move, "mu": mu, "y": y})
    found = repeated(model, "c", smooth="backward", particles=1000)
    assert set(model.proposals.values()) == {"finite"}
    assert_near(found["log_likelihood"], np.log(joint.sum()))
    assert_near(found["smoothed_c_mean"], 1 + joint @ paths / joint.sum())


@pytest.mark.parametrize(
    ("body", "kind", "likelihood"),
    [
        ("x ~ dbeta(2, 3); y ~ dbin(x, 9)", "beta", stats.betabinom(9, 2, 3).pmf(2)),
        ("x ~ dnorm(1, 4); m <- 3 - x / 2; y ~ dnorm(2 * m, 1)", "normal", stats.norm(5, 1.25**0.5).pdf(2)),
        ("x ~ dbin(0.4, 6); y ~ dbin(0.5, x)", "finite", stats.binom(6, 0.2).pmf(2)),
        ("x ~ dbern(0.4); y ~ dpois(3 * x)", "finite", 0.4 * stats.poisson(3).pmf(2)),
    ],
)
def test_conditional_proposals_are_exact(body, kind, likelihood):
    model = bugs.compile(f"model {{ {body} }}", {"y": 2})
    assert model.proposals == {"x": kind}
    assert model.filter(particles=3)["log_likelihood"] == pytest.approx(np.log(likelihood))


@pytest.mark.parametrize(
    "law", ["dnorm(x * x, 1)", "dnorm(x, exp(x))", "dnorm(1 / x, 1)", "dnorm(x, 1) T(0,)"]
)
def test_other_links_use_the_prior(law):
    assert bugs.compile(f"model {{ x ~ dnorm(0, 1); y ~ {law} }}", {"y": 2}).proposals == {"x": "prior"}


def test_censoring_agrees_with_the_normal_integral():
    model = bugs.load(EXAMPLES / "censoring.bug", {"limit": 1, "over": [0, 1], "reading": [0.6, None]})
    exact = stats.norm(0, 1.25**0.5).logpdf(0.6) + stats.norm(0.9 * 0.48, (0.81 * 0.2 + 0.5) ** 0.5).logsf(1)
    assert_near(repeated(model)["log_likelihood"], exact)


@pytest.mark.parametrize("observed", [True, False])
def test_steps_keep_few_nodes_whatever_the_order_of_the_text(observed):
    text = """model { for (t in 1:300) { a[t] ~ dnorm(x[t], 1) } for (t in 1:300) { b[t] ~ dnorm(x[t], 1) }
      for (t in 1:299) { x[300 - t + 1] ~ dnorm(x[300 - t], 1) } x[1] ~ dnorm(0, 1); total <- sum(x) }"""
    model = bugs.compile(text, dict.fromkeys("ab", np.zeros(300)) if observed else {})
    assert max(len(step.kept) for step in schedule(model._graph, {"x"}, True)) <= 2


def test_scan_over_data():
    found = bugs.compile(LINEAR, WALK).likelihood_scan({"var_y": [0.1, 2]}, threads=1)
    assert found["log_likelihood"].values == pytest.approx([exact_walk(0.1)[0], exact_walk(2)[0]], abs=0.1)


def test_scan_replaces_one_cell_of_the_data():
    text = "model { for (i in 1:length(m)) { m[i] ~ dunif(0, 1) } total <- sum(m); y ~ dnorm(total, 1) }"
    found = bugs.compile(text, {"m": [0.5, 0.25], "y": 2}).likelihood_scan({"m[1]": [0.1, 0.9]})
    assert found["log_likelihood"].values == pytest.approx(stats.norm([0.35, 1.15]).logpdf(2))


def assert_chains_near(draws, exact):
    batches = draws.coarsen(draw=draws.sizes["draw"] // 10).mean().stack(run=["chain", "draw"])
    assert_near(batches, exact)


def test_pimh_draws_the_smoothing_distribution():
    draws = bugs.compile(LINEAR, WALK, proposal="prior").pimh("x", draws=300, chains=1, particles=50)
    assert_chains_near(draws["x"], exact_walk()[1])


def test_pmmh_agrees_with_conjugate_posteriors():
    text = """model { p ~ dbeta(2, 2); k ~ dbin(p, 10); odds <- p / (1 - p)
      for (i in 1:2) { m[i] ~ dnorm(0, 1); x[i] ~ dnorm(m[i], 2); y[i] ~ dnorm(x[i], 2) } }"""
    model = bugs.compile(text, {"k": 9, "y": [3, -2]})
    draws = model.pmmh(["p", "m"], ["x", "odds"], draws=1500, warmup=300, chains=1, particles=2)
    assert_chains_near(draws["p"], 11 / 14)
    assert_chains_near(draws["m"], [1.5, -1])
    assert_chains_near(draws["x"], [2.25, -1.5])
    np.testing.assert_allclose(draws["odds"], draws["p"] / (1 - draws["p"]))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("var_x", "no prior"), ("x[2]", "latent parent"), ("z", "cannot be")],
)
def test_unusable_parameters(name, cause):
    with pytest.raises(InputError, match=cause):
        bugs.compile(LINEAR, WALK).pmmh(name)


@pytest.mark.slow
def test_volatility_pmmh_agrees_with_the_scanned_likelihood():
    model, grid = example("volatility"), np.linspace(0.02, 0.97, 20)
    likelihood = np.exp(model.likelihood_scan({"alpha": grid}, threads=1)["log_likelihood"].values)
    draws = model.pmmh("alpha", draws=800, warmup=100, chains=1, particles=100)
    assert_chains_near(draws["alpha"], grid @ likelihood / likelihood.sum())


def test_a_name_that_labels_the_draws_is_refused():
    with pytest.raises(InputError, match="labels the draws"):
        bugs.compile("model { draw ~ dnorm(0, 1) }").pmmh("draw")


def test_poor_smoothing_is_diagnosed():
    with pytest.warns(SgdlmWarning, match="smoothed_x_ess is under 30"):
        bugs.compile(LINEAR, WALK | {"y": np.zeros(80)}, proposal="prior").filter(
            "x", particles=200, smooth="genealogy"
        )


def test_densities_and_plots():
    found = bugs.compile(LINEAR, WALK).filter("x", particles=20_000, density=True)
    _, mean, variance = exact_walk()
    grid, density = bugs.plot_density(found.sel(x_dim_0=6), "x", Figure().subplots()).lines[0].get_data()
    assert density == pytest.approx(stats.norm.pdf(grid, mean[-1], variance[-1] ** 0.5), abs=0.07)
    line = bugs.plot_summary(found, "x", Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), found["x_mean"])


@pytest.mark.filterwarnings("ignore:static parameters are left latent")
@pytest.mark.parametrize(
    ("name", "monitor"),
    [("volatility", "x"), ("switching", "wild"), ("tracking", "x"), ("censoring", "level")],
)
def test_command_writes_what_python_gives(name, monitor, tmp_path, capsys):
    path, out = EXAMPLES / name, tmp_path / "out.zarr"
    options = ["--data", f"{path}.json", "--monitor", monitor, "--seed", "3", "--out", str(out)]
    assert main(["bugs", f"{path}.bug", *options]) == 0
    assert "proposal for" in capsys.readouterr().err
    xr.testing.assert_equal(xr.open_zarr(out).load(), example(name, seed=3).filter(monitor, seed=3))
    assert main(["bugs", f"{path}.bug", *options]) == 2
