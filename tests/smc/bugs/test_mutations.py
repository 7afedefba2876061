"""Whatever is done to a model or to its data, only our own errors come out."""

import re
from contextlib import suppress

import numpy as np
import pytest

from sgdlm.errors import SgdlmError
from sgdlm.smc import bugs

MODEL = """toy <- function() {
  for (t in 2:n) { m[t,] <- M %*% x[t-1,]; x[t,] ~ dmnorm(m[t,], P) }
  x[1,] ~ dmnorm(M[,1], P); P <- inverse(M %*% t(M))
  s ~ dnorm(0, 1.0D-2) %_% T(0,); q <- exp(x[n,]); p <- q / sum(q); k ~ dcat(p)
  for (i in g[2:3]) { y[i] ~ dnorm(inprod(1:3, p[g]) + t(M)[k, 1] + nrow(M), s + TRUE) }
}"""
DATA = [
    """n <- 3L; "g" <- as.integer(c(rep(1, 2), 2))
    M <- structure(c(1, 0.5, -1, 2), dim = c(2L, 2L), dimnames = list(NULL, c("a", "b")))
    y = array(matrix(c(NA, 1:2), nrow = 3, byrow = TRUE), 3)""",
    """list(n = 3, M = structure(.Data = c(1, 0.5, -1, 2), .Dim = c(2, 2)))
    g[] y[] w[,1] w[,2] \n 1 NA 0 0 \n 1 0.5 0 0 \n 2 1 0 0 \n END""",
    '{"n": 3, "g": [1, 1, 2], "M": [[1, 0.5], [-1, 2]], "y": [null, 1, 2]}',
]
ODD = ["0", "-1", "0.5", "1e12", "1e999", "9" * 400, "NA", "Inf", ":", "I(", "é", "\0", "#", "'", "list("]


def mutate(text, rng):
    tokens = re.findall(r"(?:[\w.]+|<-|%\S%|\S)\s*", text)
    for _ in range(rng.integers(1, 3)):
        here, there = rng.integers(len(tokens), size=2)
        match rng.integers(14):
            case 0:
                del tokens[here]
            case 1:
                tokens[here], tokens[there] = tokens[there], tokens[here]
            case 2:
                tokens[here:here] = tokens[there : there + rng.integers(1, 8)]
            case 3:
                tokens[here] = tokens[here][1:] + rng.choice(["", chr(rng.integers(128))])
            case 4:
                opening = str(rng.choice(["(", "c(", "exp(", "g[", "["]))
                depth = int(rng.choice([1, 1, 40, 1200]))
                tokens[here] = opening * depth + tokens[here] + ("]" if "[" in opening else ")") * depth
            case 5:
                tokens[here : here + 1] = tokens[here : here + 2] * 2
            case 6:
                tokens[here] = ODD[rng.integers(len(ODD))]
            case _:  # A number for a number, or a name for a name, gets past the parser.
                kind = str.isdigit if rng.random() < 0.7 else str.isalpha
                alike = [each for each in tokens + ODD if kind(each[:1])]
                places = [place for place, each in enumerate(tokens) if kind(each[:1])] or [here]
                tokens[rng.choice(places)] = f"{rng.choice(alike)} "
    return "".join(tokens)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.errors.SgdlmWarning")
@pytest.mark.parametrize("rounds", [100, pytest.param(3000, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("form", range(len(DATA)))
def test_only_our_errors(form, rounds, tmp_path):
    rng, path = np.random.default_rng([form, rounds]), tmp_path / "data"

    def run(model, data):
        path.write_text(data, encoding="utf-8")
        return bugs.compile(model, path).filter("p", particles=4)

    assert np.isfinite(run(MODEL, DATA[form])["log_likelihood"])
    survivors = set()
    for _ in range(rounds):
        for texts in (mutate(MODEL, rng), DATA[form]), (MODEL, mutate(DATA[form], rng)):
            with suppress(SgdlmError):
                run(*texts)
                survivors.add(texts)
    # Mutants that all died in the parser would show little.
    assert len({model for model, _ in survivors}) > 3 < len({data for _, data in survivors})
