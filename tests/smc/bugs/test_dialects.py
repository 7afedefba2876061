import numpy as np
import pytest

from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.smc import bugs
from sgdlm.smc.bugs.functions import FUNCTIONS, Function
from sgdlm.smc.bugs.syntax import parse, relations

A, V, G = np.array([[2.0, 1, 0], [0.5, 3, 4], [7, 8, 6]]), np.array([3.0, -1, 5]), np.array([3, 1, 1, 2])


def mean_of_z(body, random=True, **options):
    one = "one ~ dbern(1)" if random else "one <- 1"
    text = f"model {{ {body}\n A <- a * one; v <- b * one; {one}; n <- length(g) - 1 }}"
    return bugs.compile(text, {"a": A, "b": V, "g": G}, **options).filter("z", particles=3)["z_mean"].values


@pytest.mark.parametrize(
    ("bounds", "censored"),
    [
        ("T(0,)", False),
        ("I(0,)", True),
        ("C (0,)", True),
        ("%_% T(0,)", False),
        ("%_%I(0,)", True),
        ("; T(0,)", False),
        ("; # T(\n I(0,)", True),
    ],
)
def test_bounds(bounds, censored):
    first, *rest = relations(parse(f"model {{ T ~ dnorm(0, 1){bounds} I ~ dexp(T); C[1] <- I }}").model)
    assert (first.censored, first.bounds[0].name, first.bounds[1]) == (censored, "0", None)
    assert [(each.target.name, each.censored) for each in rest] == [("I", False), ("C", False)]


@pytest.mark.parametrize(
    "text",
    [
        "my.model <- function() { z <- 6 }",
        "model = function (n, y = 2)\n{ z <- 6 }",
        "# title\nfunction(){ z <- 6 }",
        "{ z <- 6 }",
        "model;\n{ z <- 6 }",
        "Model toy { z <- 6 }",
        "model toy; const N = 2, M = 3; var x[N], z; { x[2] <- N; z <- x[2] * M }",
        "var x[2] var z model { z <- 6 }",
        "model { for (i in 1:1) { const <- 1 } model <- 2; data <- 3; list <- 6; z <- list } # list(a = 1)",
        "model\u00a0{ z\u00a0<- 6 }",
        "model { TRUE <- 5; z <- TRUE + (!FALSE) }",
    ],
)
def test_wrappers(text):
    assert bugs.compile(text).filter("z", particles=2)["z_mean"] == 6


@pytest.mark.parametrize("rest", ["list(y = 1)", "Data\nlist(y = 1)\nInits list(z = 0)", "y[]\n1\nEND"])
def test_data_after_the_model_are_not_dropped_silently(rest):
    with pytest.warns(SgdlmWarning, match="line 2: the data or initial values after the model are ignored"):
        assert not bugs.compile(f"model {{ y ~ dnorm(0, 1) }}\n{rest}").data


BODIES = {
    "z <- v": V,
    "z[] <- v[]": V,
    "z <- A %*% v": A @ V,
    "z <- inverse(A[,])": np.linalg.inv(A),
    "z[,] <- t(A[1:2,])": A[:2].T,
    "z <- p[3]; p <- q / sum(q); q <- exp(v)": np.exp(5) / np.exp(V).sum(),
    "log(z) <- v": np.exp(V),
    "z[1:2,] <- A[2:3,]": A[1:],
    "z[] <- v[2:2]": -1,
    "for (t in 2:3) { m[t,] <- A %*% z[t-1,]; z[t,] <- m[t,] } z[1,] <- v": [V, A @ V, A @ A @ V],
    "z[,2] <- A %*% z[,1]; for (j in 1:3) { z[j,1] <- v[j] }": np.transpose([V, A @ V]),
    "z[2,] <- z[1,] * s; s <- sum(z[1,]); z[1,1:3] <- v": [V, 7 * V],
    "z <- v[g]": V[G - 1],
    "z <- v[g[1:n]]": V[G[:3] - 1],
    "z <- A[g[1:2], g[3:4]]": A[[2, 0]][:, :2],
    "z <- A[g[1:2], g[1:2]]": [[6, 7], [0, 2]],
    "z <- A[g, one + 1]": A[G - 1, 1],
    "z <- A[2, g]": A[1, G - 1],
    "z <- x[2 * (1:2) - 1]; x[1] <- v[1]; x[3] <- v[3]": [3, 5],
    "z[g[3:4]] <- v[2:3]": V[1:],
    "z <- sum(1:n) + inprod(1:n, v) + sum(-1:(n - 1))": 6 + 16 + 2,
    "z <- v[1:n-1]": V[:2],
    "for (i in g[1:2]) { x[i] <- v[i] } for (i in 1:0) { x[2] <- 0 } for (i in n) z <- x[1] * x[i]": 15,
    "z <- t(A)[1, 2] + (A %*% v)[one + 1] + dim(a)[2] + sum((2 * v)[g])": 0.5 + 18.5 + 3 + 20,
    "z <- nrow(a[1:2,]) + 10 * ncol(A[1:2,]) + 100 * length(v[g])": 432,
    "a_b.c <- 1.0D-1 + 1.0E-2 + 5L; z <- a_b.c + TRUE + FALSE": 6.11,
}


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("body", BODIES)
def test_whole_arrays_and_vector_indices(body, random):
    np.testing.assert_allclose(mean_of_z(body, random), BODIES[body])


def test_vector_laws_take_their_size_from_their_parameters():
    tight = "P <- 1e12 * A %*% t(A)"
    chain = "for (t in 2:3) { z[t,] ~ dmnorm(m[t,], P); m[t,] <- z[t-1,] + v } z[1,] ~ dmnorm(v, P[,])"
    np.testing.assert_allclose(mean_of_z(f"{chain}; {tight}"), [V, 2 * V, 3 * V], atol=1e-4)
    np.testing.assert_allclose(mean_of_z(f"z ~ dmnorm(v, P); {tight}"), V, atol=1e-4)
    np.testing.assert_allclose(mean_of_z("z ~ dmulti(v > 4, 2)"), [0, 0, 2])


def test_operators_by_name_and_functions_sized_by_their_arguments(monkeypatch):
    class Zeros(Function):
        sized = staticmethod(lambda arguments: (int(arguments[0].array.item()),))

    monkeypatch.setitem(FUNCTIONS, "zeros", Zeros(lambda n: np.zeros((int(n.item()), 1))))
    found = mean_of_z("z <- 2 * v %max% 4 + zeros(n)", functions={"%max%": lambda a, b: np.maximum(a.T, b).T})
    np.testing.assert_allclose(found, [8, 8, 10])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("z <- sum(1:n - 1)", "dialects differ"),
        ("z <- sum(2 * 1:n)", "dialects differ"),
        pytest.param("z <- " + "(1:" * 146 + "1" + ")" * 146, "this range", id="deep"),
        ("z <- sum(3:1)", "is empty"),
        ("z <- sum(1:1e12)", "terms and cells"),
        ("z <- v[g + 1]", "no index 4"),
        ("z <- v[g * one]", "a vector that the data fix"),
        ("z <- x[g]; x[3] <- 1", "part of x is undefined"),
        ("z[g[1:2]] <- v[1:2]", "scattered"),
        ("z[] ~ dnorm(0, 1)", "size of z is unknown"),
        ("z[1,] <- m[1,]; m[1,] <- z[1,]", "size of z is unknown"),
        ("z[1,] <- B %*% v", "B is undefined"),
        ("z[1,] <- v; z[2,] <- g", "Make them agree"),
        ("z <- Sqrt(2)", "Did you mean sqrt"),
        ("z <- nrow(v)", "needs a matrix"),
        ("z <- 1 \u2212 2", "minus sign.*plain ASCII"),
        ("z \u223c dexp(1)", "tilde operator.*plain ASCII"),
    ],
)
def test_refusals(body, cause):
    with pytest.raises(InputError, match=rf"line 1, column \d+: .*{cause}"):
        mean_of_z(body)
