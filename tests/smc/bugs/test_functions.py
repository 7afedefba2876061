from itertools import product

import numpy as np
import pytest
from scipy import stats

from sgdlm.errors import InputError
from sgdlm.smc import bugs
from sgdlm.smc.bugs.expressions import Reference, constant
from sgdlm.smc.bugs.functions import FUNCTIONS
from sgdlm.smc.bugs.matrices import select

A, V = np.array([[2.0, 1], [0.5, 3]]), np.array([3.0, 1, 2, 1])
EXPRESSIONS = {
    "rank(v)": [4, 1, 3, 2],
    "order(v)": [2, 4, 3, 1],
    "sort(v[1]) + rank(v[1]) + c(v[1])": 7,
    "sd(v) + sd(A)": np.std(V, ddof=1) + np.std(A, ddof=1),
    "logdet(A %*% t(A)) + logdet(v[1])": np.log(5.5**2 * 3),
    "c(A, 7, v[1:2])": [2, 0.5, 1, 3, 7, 3, 1],
    "interp.lin(v[1], c(1, 2, 6), v[1:3])": 1.25,
    "c(interp.lin(-5, c(1, 2), v[1:2]), interp.lin(9, c(1, 2), v[1:2]))": [3, 1],
    "dround(v / 7, 2)": [0.43, 0.14, 0.29, 0.14],
    "dround(v[1] * 420, -2) + dinterval(2, sort(v))": 1302,
    "dsum(v, v, 1)": 2 * V + 1,
    "pnorm(v, 1, v[1])": stats.norm.cdf(V, 1, 3**-0.5),
    "qgamma(0.3, v, 2)": stats.gamma.ppf(0.3, V, scale=0.5),
    "logdensity.mnorm(v[1:2], v[3:4], t(A) %*% A)": stats.multivariate_normal(
        V[2:], np.linalg.inv(A.T @ A)
    ).logpdf(V[:2]),
    "logdensity.cat(2, v)": np.log(1 / 7),
}


@pytest.mark.parametrize("one", ["one <- 1", "one ~ dbern(1)"])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_functions(expression, one):
    expected = np.array(EXPRESSIONS[expression])
    text = (
        f"model {{ z[1:{expected.size}] <- {expression}\n A[1:2,1:2] <- a * one; v[1:4] <- b * one; {one} }}"
    )
    found = bugs.compile(text, {"a": A, "b": V}).filter("z", particles=5, probabilities=())
    np.testing.assert_allclose(found["z_mean"], expected)


def test_rep():
    rep, pair = FUNCTIONS["rep"], constant(V[:2])
    for times, expected in ((2.0, [3, 1, 3, 1]), (np.array([1.0, 2]), [3, 1, 1])):
        assert rep.sized([pair, constant(times)]) == (len(expected),)
        assert rep.compute(pair.array, constant(times).array)[:, 0].tolist() == expected
    for times in (constant(1.5), constant(0.0), constant(V), Reference(0, ())):
        assert rep.sized([pair, times]) is None


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("inverse", A, np.ones((2, 2))),
        ("inverse", A, np.diag([np.inf, 1])),
        ("logdet", A @ A.T, -np.eye(2)),
        *((name, V, [1, np.nan, 2, 3]) for name in ("sort", "rank", "order", "sd")),
    ],
)
def test_a_bad_particle_spoils_only_itself(name, good, bad):
    with np.errstate(all="ignore"):
        found = FUNCTIONS[name].compute(np.stack([good, bad], axis=-1))
    assert np.isnan(found[..., 1]).all()
    np.testing.assert_allclose(found[..., :1], FUNCTIONS[name].compute(good[..., None]))


@pytest.mark.parametrize("axes", [(0,), (1,), (2,), (0, 2), (0, 1, 2)])
def test_select_agrees_with_a_loop(axes):
    rng = np.random.default_rng(0)
    for sources, *counts in product([1, 40], repeat=1 + len(axes)):
        source = rng.random((sources, 4, 3, 2)).T
        indices = [rng.choice([1, 1, 1, 2, 2, 2, 0, 1.5, 9, np.nan], count) for count in counts]
        with np.errstate(all="ignore"):
            found = select(axes, source, *indices)
        for particle in range(max(sources, *counts)):
            own = dict(zip(axes, (index[particle % len(index)] for index in indices), strict=True))
            valid = set(own.values()) <= {1, 2}
            key = tuple(int(own[axis]) - 1 if valid and axis in own else slice(None) for axis in range(3))
            expected = source[..., particle % sources][key] if valid else np.nan
            np.testing.assert_array_equal(found[..., particle % found.shape[-1]], expected)


def test_users_names_come_first():
    own = {
        "functions": {"sd": lambda x: x + 1},
        "distributions": {"dflat": stats.uniform, "dsum": stats.norm},
    }
    model = bugs.compile("model { x ~ dflat(); z <- sd(2); y ~ dsum(0, 1) }", {"y": 0}, **own)
    found = model.filter("z", particles=2)
    assert [found["z_mean"], found["log_likelihood"]] == pytest.approx([3, stats.norm.logpdf(0)])
    with pytest.raises(InputError, match="sd cannot take a scalar"):
        bugs.compile("model { z <- sd(2) }")
