import numpy as np
import pytest
from scipy import stats

from sgdlm.smc import bugs
from sgdlm.smc.bugs.ordering import schedule
from sgdlm.smc.bugs.proposals import CONDITIONALS


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ("x ~ dnorm(0, a); y ~ dnorm(x * a, 1)", "normal"),
        ("x[1:2] ~ dmnorm(m, a * P); y ~ dnorm(x[1], 1)", "normal"),
        ("x ~ dbeta(a, 1); y ~ dbin(x, 3)", "beta"),
        ("x ~ dbern(a); y ~ dnorm(x, 1)", "finite"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not use the data")
def test_a_bad_particle_spoils_only_its_own_weight(body, kind):
    graph = bugs.compile(f"model {{ a ~ dunif(0, 1); {body} }}", {"y": 1, "m": [0, 1], "P": np.eye(2)})._graph
    block = schedule(graph, (), True)[0].blocks[-1]
    assert block.proposal == kind
    values = {0: np.array([0.3, np.nan, -0.2, -np.inf, 0.3])}
    with np.errstate(all="ignore"):
        prior = block.node.law(values)
        proposal = CONDITIONALS[kind](block, prior, values)
        block.probe(values, x := proposal.draw(np.random.default_rng(0), 5))
        likelihood = block.observations[0].law(values).log_density(np.ones(1))
        weights = prior.log_density(x) + likelihood - proposal.log_density(x)
    assert np.isnan(weights).tolist() == [False, True, True, True, False]
    assert weights[0] == pytest.approx(weights[-1])


def test_a_value_whose_likelihood_is_invalid_is_impossible():
    model = bugs.compile("model { x ~ dbin(0.5, 2); y ~ dpois(2 * x - 1) }", {"y": 2})
    exact = 0.5 * stats.poisson.pmf(2, 1) + 0.25 * stats.poisson.pmf(2, 3)
    assert model.filter(particles=3)["log_likelihood"] == pytest.approx(np.log(exact))
