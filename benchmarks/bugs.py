"""The volatility model in BUGS at 4,000 particles: against `particles`, and up to 10,000 steps."""

import tracemalloc
from functools import partial

import numpy as np

from benchmarks.common import Options, median_seconds, print_header, print_row, verdict
from benchmarks.particles import PARTICLES, VOLATILITY, peer_run, volatility_returns
from sgdlm.model.arrays import Floats
from sgdlm.smc import bugs

LENGTHS = 1000, 3000, 10_000
TEXT = """model {
  x[1] ~ dnormvar(mu, sigma^2 / (1 - phi^2))
  precision <- 1 / sigma^2
  for (t in 2:length(y)) { x[t] ~ dnorm(mu + phi * (x[t-1] - mu), precision) }
  for (t in 1:length(y)) { y[t] ~ dnorm(0, exp(-x[t])) }
}"""


def compiled(y: Floats) -> bugs.CompiledModel:
    return bugs.compile(TEXT, {"y": y, "mu": VOLATILITY.mu, "phi": VOLATILITY.phi, "sigma": VOLATILITY.sigma})


def filtered(model: bugs.CompiledModel) -> float:
    return model.filter("x", particles=PARTICLES, probabilities=())["log_likelihood"].item()


def from_text(y: Floats) -> float:
    return filtered(compiled(y))


def peak_megabytes(y: Floats) -> float:
    tracemalloc.start()
    from_text(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main(options: Options) -> None:
    y = volatility_returns()
    peer, log_likelihood = peer_run(y)
    print_header("Filter", "A step", "Log-likelihood", "Faster than `particles`")
    print_row("`particles`", f"{peer / len(y) * 1e6:.0f} µs", f"{log_likelihood:.1f}", "")
    for name, work in (("BUGS", partial(filtered, compiled(y))), ("BUGS, from text", partial(from_text, y))):
        took = median_seconds(work, 3)
        print_row(name, f"{took / len(y) * 1e6:.0f} µs", f"{work():.1f}", verdict(peer / took, 3))
    print_header("Steps", "Seconds, from text", "Peak MB allocated")
    rows = []
    for length in LENGTHS:
        y = volatility_returns(length)
        rows.append((median_seconds(partial(from_text, y), 1), peak_megabytes(y)))
        print_row(f"{length:,}", f"{rows[-1][0]:.2f}", f"{rows[-1][1]:.1f}")
    slopes = np.polyfit(np.log(LENGTHS), np.log(rows), 1)[0]
    print_row("Exponent; 1 is linear", *(f"{slope:.2f}" for slope in slopes))
