import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from sgdlm.errors import InputError, NumericalError, SgdlmError, SgdlmWarning
from sgdlm.smc import bugs

EXAMPLES = Path(__file__).parents[3] / "examples" / "bugs"
A, V = np.array([[2.0, 1], [0.5, 3]]), np.array([3.0, -1])
EXPRESSIONS = {
    "-2^2 + 2^-1 * 3 - 1 - 1": -4.5,
    "2^3^2 / 4 / 2": 64,
    "(1 < 2) + (1 >= 2) - (v[2]<-0.5) + (!0 && 1 || 0) + (1 != 1)": 1,
    "ifelse(v > 0, v, 7)": [3, 7],
    "step(0) + equals(2, 2.) + pow(2, 3) + abs(-1) + sqrt(.25e2)": 16,
    "round(2.5) + round(-0.6) + trunc(-1.7)": 1,
    "asin(sin(0.3)) + arccosh(cosh(2)) + tanh(1)": 2.3 + math.tanh(1),
    "logit(0.75) + probit(0.9) + cloglog(0.5)": math.log(3) + stats.norm.ppf(0.9) + math.log(math.log(2)),
    "ilogit(0) + phi(1) + icloglog(0)": 0.5 + stats.norm.cdf(1) + 1 - 1 / math.e,
    "sum(A) + prod(v[]) + min(v, 0) + max(A[,2]) + mean(v)": 6.5,
    "A %*% v": A @ V,
    "v %*% A": V @ A,
    "t(v) %*% A %*% v + inprod(v, v)": V @ A @ V + 10,
    "t(A) %*% inverse(A) * 2": A.T @ np.linalg.inv(A) * 2,
    "v %*% t(v)": np.outer(V, V),
    "sort(v) + dim(A) + length(A[1,])": [3, 7],
    "A[one + 1,]": A[1],
    "A[,one + 1]": A[:, 1],
    "A[one, one + 1] + v[one]": 4,
}


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_expressions(expression, random):
    expected = np.array(EXPRESSIONS[expression])
    target = f"z[{','.join(['1:2'] * expected.ndim) or 1}]"
    one = "one ~ dbern(1)" if random else "one <- 1"
    text = f"model {{ {target} <- {expression}\n A[1:2,1:2] <- a * one; v[1:2] <- b * one; {one} }}"
    found = bugs.compile(text, {"a": A, "b": V}).filter("z", particles=5)
    np.testing.assert_allclose(found["z_mean"], expected)


def test_declarations_data_block_ranges_and_links():
    text = """var m[2, t.max/dt], p[n];  /* sizes
        from the data block */
    data { n <- d[1]; d <- dim(v); for (i in 1:n) { noise[i] ~ dnorm(v[i], 1.0E12) } }
    model {  # comment
      for (i in 1:2) { m[i,1] <- noise[i]; for (t in 2:t.max/dt) { m[i,t] <- m[i,t-1] + 1 } }
      for (i in 3:2) { never[i] <- 1 }
      logit(p[1]) <- 0; log(p[2]) <- 1;
    }"""
    found = bugs.compile(text, {"t.max": 0.3, "dt": 0.1, "v": V}).filter(["m", "p"])
    np.testing.assert_allclose(found["m_mean"], V[:, None] + np.arange(3), atol=1e-4)
    np.testing.assert_allclose(found["p_mean"], [0.5, math.e])


@pytest.mark.parametrize(
    ("body", "column", "cause"),
    [
        ("x ~ dnorm(0 1)", 13, "unexpected"),
        ("x <- __import__('os')", 6, "unexpected"),
        ("x <- exec(1)", 6, "no known function"),
        ("x ~ dfoo(1)", 5, "no known distribution"),
        ("x ~ dnorm(mu, 1)", 11, "mu is undefined"),
        ("x[2] <- x[1]", 9, r"x\[1\] is undefined"),
        ("a <- b; b ~ dnorm(a, 1)", 9, "depends on itself"),
        ("x[1] <- 1; x[1:2] <- 2", 12, "already defined on line 2"),
        ("x[1:2] ~ dnorm(0, 1)", 1, "array of 2, but the right side is a scalar"),
        ("a[1] <- 1; a[2] <- 1; x ~ dnorm(a, 1)", 33, "Give a scalar"),
        ("a[1] <- 1; x <- a[2]", 17, "no index 2"),
        ("x[1.5] <- 1", 3, "whole number"),
        ("x[] <- 1", 1, "Declare it"),
        ("x ~ dnorm(0)", 5, "Give 2"),
        ("x <- log(-1)", 1, "not a number"),
        ("x[" + "1," * 16 + "1] <- 1", 1, "over 16 indices"),
        ("sqrt(x) <- 1", 1, "no link function"),
        ("for (i in 1:1e5) { for (j in 1:1e5) { x[i,j] <- 1 } }", 25, "unroll to over"),
        ("x[9999999,9999999] <- 1", 1, "terms and cells"),
        pytest.param("x <- " + "-" * 5000 + "1", 4856, "nests more than", id="deep"),
    ],
)
def test_faults_name_their_place(body, column, cause):
    with pytest.raises(InputError, match=f"^model, line 2, column {column}: .*{cause}"):
        bugs.compile(f"model {{\n{body}\n}}")


def test_the_deepest_text_allowed_runs():
    model = bugs.compile("model { x ~ dbern(1); z <- x" + " + x" * 145 + "}")
    assert model.filter("z", particles=2)["z_mean"] == 146


@pytest.mark.parametrize(
    "body",
    [
        "a ~ dnorm(-9, 1); x ~ dnorm(0, a)",
        "a ~ dnorm(-9, 1); x ~ dgamma(1, a)",
        "a ~ dpois(3); v[1] <- 1; v[2] <- 2; x <- v[a]",
        "a ~ dnorm(0, 1); x <- log(a) > 0",
        "x ~ dnorm(0, 1) T(2, 1)",
    ],
)
def test_no_silent_nan(body):
    with pytest.raises(NumericalError, match=r"line 1, column \d+: x is not a number"):
        bugs.compile(f"model {{ {body} }}").filter("x", particles=100)


def test_impossible_data_name_their_node():
    with pytest.raises(NumericalError, match="y rules out every particle"):
        bugs.compile("model { x ~ dunif(0, 1); y ~ dunif(0, x) }", {"y": 2}).filter()
    with pytest.raises(InputError, match="y is infinite"):
        bugs.compile("model { x ~ dnorm(0, 1); y ~ dnorm(x, 1) }", {"y": np.inf})
    with pytest.raises(InputError, match="y has a density of 0"):
        bugs.compile("model { y ~ dunif(0, 1) }", {"y": 2}).filter()


def test_registered_names_stay_with_their_model():
    text = "model { x ~ dlaplace(1, 2); z[1:2] <- pair(x); y ~ dlaplace(0, 3) T(0,) }"
    functions = {"pair": lambda x: np.stack([x, 2 * x], axis=1)}
    model = bugs.compile(text, {"y": 1}, functions=functions, distributions={"dlaplace": stats.laplace})
    found = model.filter("z", particles=20_000)
    assert found["z_mean"].values == pytest.approx([1, 2], rel=0.08)
    assert found["log_likelihood"] == pytest.approx(stats.expon(scale=3).logpdf(1))
    with pytest.raises(InputError, match="no known distribution"):
        bugs.compile(text, {"y": 1}, functions=functions)


def test_forms_of_data(tmp_path):
    text, path = "model { for (i in 1:3) { y[i] ~ dnorm(0, 1) } }", tmp_path / "data.json"
    path.write_text('{"y": [1, "NA", null]}', encoding="utf-16")
    masked = np.ma.array([1, 5, 5], mask=[0, 1, 1])
    for data in (
        path,
        {"y": [1, None, np.nan]},
        {"y": masked},
        xr.Dataset({"y": ("i", [1, np.nan, np.nan])}),
    ):
        np.testing.assert_array_equal(bugs.compile(text, data).data["y"], [1, np.nan, np.nan])
    for bad in ('{"y": [1, [2]]}', '{"y": "a"}', "[1]", '{"y": 1, "y": 2}', '{"y": 1,}', "[" * 10**5):
        path.write_text(bad)
        with pytest.raises(InputError, match=r"data\.json"):
            bugs.compile(text, path)
    with pytest.warns(SgdlmWarning, match="does not use the data Y"):
        bugs.compile(text, {"Y": [1, 2, 3]})


@pytest.mark.filterwarnings("ignore::sgdlm.errors.SgdlmWarning")
@pytest.mark.parametrize("rounds", [150, pytest.param(1500, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", ["volatility", "switching", "tracking", "censoring"])
def test_mutated_text_gives_only_our_errors(name, rounds):
    rng, path = np.random.default_rng(rounds), EXAMPLES / f"{name}.bug"
    data = bugs.load(path, path.with_suffix(".json")).data
    data = {key: 3 if key in ("n", "t.max") else value[:4] for key, value in data.items() if value.size < 50}
    data |= {"y": [0.1, -0.2, 0.3]} if name in ("volatility", "switching") else {}
    tokens = re.findall(r"[\w.]+|<-|%\*%|\S", re.sub(r"#.*|/\*[\s\S]*?\*/", "", path.read_text()))
    pool = [*tokens, "0", "1e999", "T(", "dmulti", "dbin", "dim", "sum", "inverse", "é", "\0", "/*", ""]
    for _ in range(rounds):
        mutant = list(tokens)
        for place in rng.integers(len(tokens), size=rng.integers(1, 3)):
            alike = [each for each in pool if each[:1].isalnum() == tokens[place][0].isalnum()]
            mutant[place] = alike[rng.integers(len(alike))]
        with suppress(SgdlmError):
            bugs.compile(" ".join(mutant), data).filter(particles=4, smooth="backward")


def test_a_loaded_model_takes_the_name_that_is_given(tmp_path):
    (path := tmp_path / "faulty.bug").write_text("model { x ~ dnorm(m, 1) }")
    with pytest.raises(InputError, match=r"^mine, line 1"):
        bugs.load(path, name="mine")
