"""Particle filters at 4,000 particles on one thread, against the `particles` package."""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Options, median_seconds, print_header, print_row, verdict
from sgdlm import smc
from sgdlm.model.arrays import Floats

PARTICLES, TICKS = 4000, 1000
VOLATILITY = smc.StochasticVolatility(mu=-0.86, phi=0.976, sigma=0.166)
REGIMES = smc.RegimeVolatility(
    [
        smc.Regime(0.001, 0.02, -4.6, 0.05),
        smc.Regime(0.0, 0.05, -4.8, 0.03),
        smc.Regime(0.0, 0.1, -3.5, 0.1, -0.3),
        smc.Regime(0.0, 0.2, -3.0, 0.2, -0.5),
    ],
    initial_price=100.0,
    transition_matrix=0.96 * np.eye(4) + 0.01,
)

# `particles` needs NumPy below 2, so it gets an environment of its own.
_PEER_HOME = Path(__file__).parents[1] / ".particles_cache"
_PEER = """
import json, statistics, sys, time
import numpy, particles
from particles import state_space_models as ssm

y, mu, phi, sigma, count = json.load(sys.stdin)
model, seconds = ssm.Bootstrap(ssm=ssm.StochVol(mu=mu, rho=phi, sigma=sigma), data=numpy.array(y)), []
numpy.random.seed(0)
for _ in range(4):
    run = particles.SMC(fk=model, N=count, resampling="systematic", ESSrmin=0.5)
    start = time.perf_counter()
    run.run()
    seconds.append(time.perf_counter() - start)
print(json.dumps([statistics.median(seconds[1:]), run.logLt]))
"""


def volatility_returns(ticks: int = TICKS) -> Floats:
    rng, x = np.random.default_rng(0), np.full(ticks, VOLATILITY.mu)
    for t in range(1, ticks):
        x[t] += VOLATILITY.phi * (x[t - 1] - VOLATILITY.mu) + VOLATILITY.sigma * rng.normal()
    return rng.normal(0, np.exp(x / 2))


def peer_run(y: Floats) -> tuple[float, float]:
    """Seconds and log-likelihood of `particles` on the volatility model."""
    python, ready = _PEER_HOME / "bin" / "python", _PEER_HOME / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", _PEER_HOME], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "particles==0.4"], check=True)
        ready.touch()
    task = json.dumps([y.tolist(), VOLATILITY.mu, VOLATILITY.phi, VOLATILITY.sigma, PARTICLES])
    printed = subprocess.check_output([python, "-I", "-c", _PEER], input=task, text=True)
    seconds, log_likelihood = json.loads(printed)
    return seconds, log_likelihood


def in_batch(model: smc.Model, y: Floats) -> float:
    return smc.particle_filter(model, y, particles=PARTICLES)["log_likelihood"].item()


def by_tick(model: smc.Model, y: Floats) -> float:
    running = smc.Filter(model, particles=PARTICLES)
    for value in y:
        running.update(value)
    return running.log_likelihood


def main(options: Options) -> None:
    returns = volatility_returns()
    prices = 100 + 0.03 * returns.cumsum()
    peer, log_likelihood = peer_run(returns)
    print_header("Filter", "A tick", "Log-likelihood", "Faster than `particles`")
    print_row("`particles`, volatility", f"{peer / TICKS * 1e6:.0f} µs", f"{log_likelihood:.1f}", "")
    cases: dict[str, tuple[Callable[[], float], float | None]] = {
        "Volatility": (partial(in_batch, VOLATILITY, returns), 20),
        "Volatility, tick by tick": (partial(by_tick, VOLATILITY, returns), None),
        "Four regimes, on prices": (partial(in_batch, REGIMES, prices), 12),
        "Four regimes, tick by tick": (partial(by_tick, REGIMES, prices), None),
    }
    for name, (work, target) in cases.items():
        ours = median_seconds(work)
        ratio = verdict(peer / ours, target) if target else f"{peer / ours:.0f}×"
        print_row(name, f"{ours / TICKS * 1e6:.1f} µs", f"{work():.1f}", ratio)
