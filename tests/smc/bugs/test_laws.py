import numpy as np
import pytest
from scipy import integrate, special, stats

from sgdlm.errors import InputError
from sgdlm.smc import bugs
from sgdlm.smc.bugs.distributions import DISTRIBUTIONS
from sgdlm.smc.bugs.functions import FUNCTIONS
from sgdlm.smc.bugs.laws import UserLaw
from sgdlm.smc.bugs.truncation import Truncated

SCALARS = {
    "dnorm(1, 4)": stats.norm(1, 0.5),
    "dnormvar(1, 4)": stats.norm(1, 2),
    "dbeta(2, 5)": stats.beta(2, 5),
    "dbin(0.3, 12)": stats.binom(12, 0.3),
    "dbern(0.3)": stats.bernoulli(0.3),
    "dpois(6)": stats.poisson(6),
    "dunif(-1, 3)": stats.uniform(-1, 4),
    "dexp(4)": stats.expon(scale=0.25),
    "dlnorm(1, 4)": stats.lognorm(0.5, scale=np.e),
    "dchisqr(5)": stats.chi2(5),
    "dgamma(3, 4)": stats.gamma(3, scale=0.25),
    "dt(1, 4, 6)": stats.t(6, 1, 0.5),
    "dweib(2, 4)": stats.weibull_min(2, scale=0.5),
    "df(5, 12)": stats.f(5, 12),
    "ddexp(1, 4)": stats.laplace(1, 0.25),
    "dlogis(1, 4)": stats.logistic(1, 0.25),
    "dpar(3, 2)": stats.pareto(3, scale=2),
    "dgen.gamma(2, 4, 3)": stats.gengamma(2, 3, scale=0.25),
    "dnchisqr(3, 1.5)": stats.ncx2(3, 1.5),
    "dnt(1, 4, 5)": stats.nct(5, 2, scale=0.5),
    "dnegbin(0.3, 2.5)": stats.nbinom(2.5, 0.3),
    "dhyper(15, 17, 14, 2)": stats.nchypergeom_fisher(32, 15, 14, 2),
}
COUNT = 20_000
COVARIANCE = np.array([[2, 0.9], [0.9, 1]])


def log_density(law, y, **data):
    model = bugs.compile(f"model {{ y ~ {law} }}", {"y": y, **data})
    return model.filter(particles=1)["log_likelihood"].item()


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def parsed(text):
    name, _, numbers = text[:-1].partition("(")
    return name, [np.array([float(each)]) for each in numbers.split(",")]


def law_of(text, *bounds):
    name, parameters = parsed(text)
    law = DISTRIBUTIONS[name].law(*parameters)
    return Truncated(law, *np.array(bounds, float)[:, None]) if bounds else law


def exact_density(exact, x):
    return (exact.logpmf if hasattr(exact, "logpmf") else exact.logpdf)(x)


def assert_shares(draws, points, shares):
    found = (draws[:, None] <= points).mean(axis=0)
    assert (abs(found - shares) <= 4.5 * np.sqrt(abs(shares * (1 - shares)) / len(draws)) + 1e-9).all()


@pytest.mark.parametrize("levels", [(), (0.2, 0.9), (0.75, 1), (0, 0.4)])
@pytest.mark.parametrize("text", SCALARS)
def test_scalar_laws_agree_with_scipy(text, levels):
    exact = SCALARS[text]
    low, high = exact.ppf(levels) if levels else (-np.inf, np.inf)
    law = law_of(text, low, high) if levels else law_of(text)
    below = exact.cdf(low - hasattr(exact, "logpmf"))
    mass = exact.cdf(high) - below
    x = np.array([*exact.ppf(np.linspace(0.01, 0.99, 15)), -7, 0.123, 40])
    expected = np.where((low <= x) & (x <= high), exact_density(exact, x) - np.log(mass), -np.inf)
    np.testing.assert_allclose(law.log_density(x), expected, atol=1e-7)
    draws = law.draw(np.random.default_rng(0), COUNT // 4)
    assert_shares(draws, x, np.clip((exact.cdf(x) - below) / mass, 0, 1))


@pytest.mark.parametrize("text", SCALARS)
def test_functions_of_laws_agree_with_scipy(text):
    (name, parameters), exact = parsed(text), SCALARS[text]
    shares = np.array([[1e-6, 0.2], [0.65, 0.999]])
    x = exact.ppf(shares)
    for prefix, given, expected in (
        ("d", x, np.exp(exact_density(exact, x))),
        ("logdensity.", x, exact_density(exact, x)),
        ("p", x, exact.cdf(x)),
        ("q", shares, x),
        ("q", exact.cdf(x), x),
        ("q", np.array([0.0, 1, -0.1, 1.1]), [*exact.support(), np.nan, np.nan]),
    ):
        found = FUNCTIONS[prefix + name[1:]].compute(given, *parameters)
        np.testing.assert_allclose(found, expected, rtol=1e-7, err_msg=prefix)


@pytest.mark.parametrize(
    ("text", "exact", "low", "high", "reach"),
    [
        ("dnorm(0, 100)", stats.norm(0, 0.1), 4, 5, 0.1),
        ("dnorm(0, 1)", stats.norm(), 1000, np.inf, 0.04),
        ("dnorm(0, 1)", stats.norm(), -np.inf, -1000, -0.04),
        ("dnorm(0, 1)", stats.norm(), 1000, 1000.001, 0.001),
        ("dgamma(3, 2)", stats.gamma(3, scale=0.5), 900, np.inf, 20),
        ("dgamma(900, 2)", stats.gamma(900, scale=0.5), 0, 20, -1),
        ("dgamma(1e7, 1)", stats.gamma(1e7), 0, 9.98e6, -2e4),
        ("dgamma(0.001, 0.001)", stats.gamma(0.001, scale=1000), 1e6, np.inf, 4e4),
        ("dgen.gamma(2, 1, 2)", stats.gengamma(2, 2), 40, np.inf, 0.5),
        ("dt(0, 1, 900)", stats.t(900), 200, np.inf, 10),
        ("dt(0, 1, 900)", stats.t(900), -np.inf, -200, -10),
        ("dbeta(2000, 3000)", stats.beta(2000, 3000), 0.9, 1, 0.002),
        ("dbeta(2000, 3000)", stats.beta(2000, 3000), 0, 0.05, -0.002),
        ("df(5, 3000)", stats.f(5, 3000), 1000, np.inf, 50),
        ("dexp(2)", stats.expon(scale=0.5), 1000, np.inf, 20),
        ("dweib(2, 4)", stats.weibull_min(2, scale=0.5), 30, np.inf, 0.2),
        ("dlnorm(0, 1e4)", stats.lognorm(0.01), 3, np.inf, 0.02),
        ("dlnorm(0, 1e4)", stats.lognorm(0.01), 0, 0.3, -0.002),
        ("dlogis(0, 1)", stats.logistic(), -np.inf, -1000, -40),
        ("dpois(3)", stats.poisson(3), 400, np.inf, 30),
        ("dpois(2000)", stats.poisson(2000), 0, 300, -40),
        ("dbin(0.3, 9000)", stats.binom(9000, 0.3), 6000, np.inf, 40),
        ("dbin(0.3, 9000)", stats.binom(9000, 0.3), 0, 500, -40),
        ("dnegbin(0.5, 3)", stats.nbinom(3, 0.5), 2000, np.inf, 60),
    ],
)
def test_truncation_far_in_a_tail_agrees_with_the_summed_density(text, exact, low, high, reach):
    """All the mass lies within `reach` of the bound nearer the centre."""
    edge, discrete = low if reach > 0 else high, hasattr(exact, "logpmf")
    x = np.sort(edge + np.linspace(0, reach, abs(reach) + 1 if discrete else 4001))
    logs = exact_density(exact, x) - exact_density(exact, edge)
    sums = np.exp(logs).cumsum() if discrete else integrate.cumulative_simpson(np.exp(logs), x=x, initial=0)
    law = law_of(text, low, high)
    np.testing.assert_allclose(law.log_density(x)[:-1], logs[:-1] - np.log(sums[-1]), atol=1e-6)
    places = sums.searchsorted(np.array([0.1, 0.5, 0.9]) * sums[-1])
    assert_shares(law.draw(np.random.default_rng(0), 2000), x[places], sums[places] / sums[-1])


def test_each_particle_is_truncated_in_its_own_tail():
    mean = np.tile([-50.0, 0.4, 50], 2000)
    law = Truncated(DISTRIBUTIONS["dnorm"].law(mean, np.ones(1)), np.zeros(1), np.ones(1))
    exact = stats.truncnorm(-mean, 1 - mean, mean)
    draws = law.draw(np.random.default_rng(0), len(mean))
    np.testing.assert_allclose(law.log_density(draws), exact.logpdf(draws), atol=1e-9)
    for shares in exact.cdf(draws).reshape(-1, 3).T:
        assert stats.kstest(shares, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [("dnt(1, 1, 900)", 90, 91), ("dnchisqr(2, 1)", 900, 901), ("dpois(2)", 1.2, 1.8), ("dunif(0, 1)", 2, 3)],
)
def test_a_mass_that_is_nothing_or_unknown_gives_nan(text, low, high):
    law = law_of(text, low, high)
    assert np.isnan([*law.draw(np.random.default_rng(0), 3), *law.log_density(np.array([low + 0.5]))]).all()


def test_truncation_in_a_model():
    found = bugs.compile("model { x ~ dnorm(0, 100) T(4, 5) }").filter("x", particles=COUNT)
    assert found["x_mean"] == pytest.approx(stats.truncnorm(40, 50).mean() / 10, abs=4 * 0.0025 / COUNT**0.5)
    assert log_density("dpois(2) T(1,)", 3) == pytest.approx(np.log(stats.poisson.pmf(3, 2) / -np.expm1(-2)))


ARRAYS = {
    "dcat": [[1, 2]],
    "dinterval": [0.5, [0, 1]],
    "dround": [1.26, 1],
    "dmnorm": [[0, 1], COVARIANCE],
    "dmnormvar": [[0, 1], COVARIANCE],
    "dmt": [[0, 1], COVARIANCE, 3],
    "ddirch": [[1, 2]],
    "dmulti": [[1, 2], 4],
    "dsample": [[1, 2], 1],
    "dwish": [COVARIANCE, 3],
}
EXAMPLES = {name: [each[0] for each in values] for name, values in map(parsed, SCALARS)} | ARRAYS
UNBOUNDED = {
    "dnorm",
    "dnormvar",
    "dt",
    "dnt",
    "dlnorm",
    "ddexp",
    "dlogis",
    "dunif",
    "dmnorm",
    "dmnormvar",
    "dmt",
}


def test_every_distribution_has_an_example():
    assert {DISTRIBUTIONS[name] for name in EXAMPLES} == set(DISTRIBUTIONS.values())


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_bad_particle_spoils_only_itself(name):
    distribution, rng = DISTRIBUTIONS[name], np.random.default_rng(0)
    good = [np.repeat(np.array(each, float)[..., None], 3, axis=-1) for each in EXAMPLES[name]]
    for place, bad in np.ndindex(len(good), 3):
        value = [np.nan, -np.inf, -2.0][bad]
        signed = name in ("dinterval", "dround") or (name in UNBOUNDED and not place)
        if (bad and name == "dinterval") or (bad == 2 and signed):
            continue
        spoilt = [each.copy() for each in good]
        spoilt[place][..., 1] = -0.0 if name == "dnormvar" and place and bad == 1 else value
        laws = [(distribution.law(*good), distribution.law(*spoilt))]
        if distribution.ordered:
            laws.append([Truncated(law, np.array([0.5]), np.array([9.0])) for law in laws[0]])
        for clean, law in laws:
            x = law.draw(rng, 3)
            assert np.isnan(x[..., 1]).all()
            expected = clean.log_density(x)[::2]
            assert np.isfinite(expected).all()
            assert np.isnan(clean.log_density(x)[1])
            found = law.log_density(x[..., [0, 0, 2]])
            np.testing.assert_allclose(found, [expected[0], np.nan, expected[1]], atol=1e-12)


@pytest.mark.parametrize("name", EXAMPLES)
def test_extreme_parameters_raise_nothing(name):
    distribution, rng = DISTRIBUTIONS[name], np.random.default_rng(0)
    pool = [0, 1, 1, 2, 5, 0.5, -1, 1e-3, 1e-300, 1e3, 1e30, 1e300, np.inf, np.nan]
    law = distribution.law(*(rng.choice(pool, (2,) * rank + (100,)) for rank in distribution.ranks))
    x = rng.choice(pool, (2,) * distribution.rank + (100,))
    for each in [law, *([Truncated(law, x, np.array([np.inf]))] if distribution.ordered else [])]:
        assert each.draw(rng, 100).shape == x.shape
        assert each.log_density(x).shape == (100,)


def test_a_users_law_spares_its_valid_particles():
    law = UserLaw("dmine", stats.laplace, (), np.array([0, np.nan, 0, 0]), np.array([1.0, 1, -1, 2]))
    for each in (law, Truncated(law, np.array([60.0]), np.array([np.inf]))):
        assert np.isnan(each.draw(np.random.default_rng(0), 4)).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    "text", ["dnorm(0, 0)", "dt(0, 0, 3)", "dlnorm(0, 0)", "ddexp(0, 0)", "dbin(0.5, 2.5)"]
)
def test_invalid_edges(text):
    law = law_of(text)
    assert np.isnan([*law.draw(np.random.default_rng(0), 2), *law.log_density(np.ones(1))]).all()


@pytest.mark.parametrize(
    "text", ["dpois(0)", "dbin(0, 4)", "dbin(0.5, 0)", "dnegbin(1, 2)", "dnegbin(0.5, 0)"]
)
def test_valid_edges(text):
    for law in (law_of(text), law_of(text, 0, 3)):
        assert not law.draw(np.random.default_rng(0), 9).any()
        assert law.log_density(np.array([0.0, 1])) == pytest.approx([0, -np.inf])


@pytest.mark.parametrize(
    "text", ["dgamma(0.001, 0.001)", "dbeta(0.001, 0.001)", "dweib(0.001, 1)", "dlnorm(0, 1e-6)"]
)
def test_vague_laws_draw_what_they_can_score(text):
    for law in (law_of(text), law_of(text, 0.5, np.inf)):
        assert np.isfinite(law.log_density(law.draw(np.random.default_rng(0), 2000))).all()


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("x ~ dflat()", "improper.*wide proper prior"),
        ("x ~ dround(1.5, 0) T(0,)", "cannot be truncated"),
        ("a ~ dnorm(0, 1); b ~ dpois(1); y ~ dsum(a, b)", "sum of the continuous a"),
    ],
)
def test_refusals(body, cause):
    with pytest.raises(InputError, match=f"line 1, column .*{cause}"):
        bugs.compile(f"model {{ {body} }}", {"y": 3} if "y ~" in body else {})


@pytest.mark.parametrize(
    ("body", "y", "chance"),
    [
        ("a ~ dpois(1); b ~ dpois(2); y ~ dsum(a, b)", 4, stats.poisson(3).pmf(4)),
        ("a ~ dpois(1); b ~ dpois(2); y ~ sum(a, b, 1)", 4, stats.poisson(3).pmf(3)),
        ("a ~ dnorm(0, 4); y ~ dround(a, 1)", 0.3, special.ndtr(0.7) - special.ndtr(0.5)),
    ],
)
def test_observed_functions_give_their_probability(body, y, chance):
    found = bugs.compile(f"model {{ {body} }}", {"y": y}).filter(particles=COUNT)["log_likelihood"]
    assert np.exp(found) == pytest.approx(chance, abs=4 * (chance / COUNT) ** 0.5)


@pytest.mark.parametrize(
    ("law", "b", "exact", "y"),
    [
        ("dmnormvar(a, b)", COVARIANCE, stats.multivariate_normal([1, 3], COVARIANCE), [0.5, 2]),
        ("dmnorm(a, b)", np.linalg.inv(COVARIANCE), stats.multivariate_normal([1, 3], COVARIANCE), [0.5, 2]),
        ("dmulti(a, b)", 7, stats.multinomial(7, [0.25, 0.75]), [3, 4]),
    ],
)
def test_vector_laws_agree_with_scipy(law, b, exact, y):
    normal, data = hasattr(exact, "logpdf"), {"a": [1, 3], "b": b}
    assert log_density(law, y, **data) == pytest.approx(exact.logpdf(y) if normal else exact.logpmf(y))
    mean, covariance = (exact.mean, exact.cov) if normal else (exact.mean(), exact.cov())
    model = bugs.compile(f"model {{ x[1:2] ~ {law}; square[1:2,1:2] <- x %*% t(x) }}", data)
    found = model.filter("square", particles=COUNT)
    error = found["square_mean"] - covariance - np.outer(mean, mean)
    assert (abs(error) < 4 * np.sqrt(found["square_variance"] / COUNT)).all()


def test_categories_and_intervals():
    assert log_density("dcat(p)", 2, p=[1, 3, 4]) == pytest.approx(np.log(3 / 8))
    text = "model { c ~ dcat(p); z ~ dnorm(0, 1); k ~ dinterval(z, cuts) }"
    model = bugs.compile(text, {"p": [1, 3, 4], "cuts": [-1, 0.5]})
    found = model.filter(["c", "k"], particles=COUNT, density=True)
    assert found["c_density"].values[:3] == pytest.approx([1 / 8, 3 / 8, 4 / 8], abs=0.015)
    assert found["k_density"].values[:3] == pytest.approx(
        np.diff(stats.norm.cdf([-9, -1, 0.5, 9])), abs=0.015
    )
