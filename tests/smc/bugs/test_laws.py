import numpy as np
import pytest
from scipy import stats

from sgdlm.smc import bugs

SCALARS = {
    "dnorm(1, 4)": stats.norm(1, 0.5),
    "dnormvar(1, 4)": stats.norm(1, 2),
    "dbeta(2, 5)": stats.beta(2, 5),
    "dbin(0.3, 12)": stats.binom(12, 0.3),
    "dbinom(0.3, 12)": stats.binom(12, 0.3),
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
}
COUNT = 20_000
COVARIANCE = np.array([[2, 0.9], [0.9, 1]])


def log_density(law, y, **data):
    model = bugs.compile(f"model {{ y ~ {law} }}", {"y": y, **data})
    return model.filter(particles=1)["log_likelihood"].item()


@pytest.mark.parametrize("levels", [(None, None), (0.2, 0.9), (0.75, None), (None, 0.4)])
@pytest.mark.parametrize("text", SCALARS)
def test_scalar_laws_agree_with_scipy(text, levels):
    exact = SCALARS[text]
    discrete = hasattr(exact, "logpmf")
    low, high = (None if level is None else float(exact.ppf(level)) for level in levels)
    law = f"{text} T({low}, {high})".replace("None", "")
    below = 0 if low is None else exact.cdf(low - discrete)
    mass = (1 if high is None else exact.cdf(high)) - below
    y = exact.ppf(below + 0.4 * mass)
    assert log_density(law, y) == pytest.approx(
        (exact.logpmf if discrete else exact.logpdf)(y) - np.log(mass)
    )
    model = bugs.compile(f"model {{ x ~ {law}; under <- x <= y }}", {"y": y})
    share = model.filter("under", particles=COUNT, probabilities=())["under_mean"].item()
    assert share == pytest.approx((exact.cdf(y) - below) / mass, abs=4 * 0.5 / COUNT**0.5)


def test_truncation_far_in_the_tail():
    found = bugs.compile("model { x ~ dnorm(0, 1) T(20,) }").filter("x", particles=COUNT)
    assert found["x_mean"] == pytest.approx(stats.truncnorm(20, np.inf).mean(), abs=4 * 0.05 / COUNT**0.5)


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
