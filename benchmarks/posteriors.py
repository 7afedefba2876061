"""Default PMMH under vague priors, five seeds each, against posteriors worked out on a grid."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from benchmarks.common import Options, print_header, print_row
from sgdlm.smc import bugs

Grid = tuple[float, float, bool]  # its ends, and whether it is even in logarithms
_VAGUE_GAMMA = stats.gamma(0.001, scale=1000)


class Case(NamedTuple):
    text: str
    data: dict[str, Any]
    grids: dict[str, Grid]
    log_posterior: Callable[..., np.ndarray]


def _kalman(y: np.ndarray, start: tuple, move: tuple, noise: Any, loads: Any = 1.0) -> np.ndarray:
    """`start` is the first state's mean and variance; `move` the intercept, slope and variance of a step."""
    (mean, variance), (intercept, slope, shock), total = start, move, 0.0
    for value, load in np.broadcast(y, loads):
        error, spread = value - load * mean, load**2 * variance + noise
        total = total - (np.log(spread) + error**2 / spread) / 2
        mean, variance = mean + load * variance * error / spread, variance * noise / spread
        mean, variance = intercept + slope * mean, slope**2 * variance + shock
    return np.asarray(total)


def _forward(y: np.ndarray, stay: Any, first: Callable[..., Any], second: Callable[..., Any]) -> np.ndarray:
    """Two states, equally likely at the start."""
    share, total = 0.5, 0.0
    for value in y:
        one, other = np.log(share) + first(value), np.log1p(-share) + second(value)
        total, share = total + (both := np.logaddexp(one, other)), np.exp(one - both)
        share = share * stay + (1 - share) * (1 - stay)
    return np.asarray(total)


def _regimes(rng: np.random.Generator, steps: int) -> np.ndarray:
    return (rng.random(steps) < 0.1).cumsum() % 2


def drifting_level(rng: np.random.Generator) -> Case:
    y = rng.normal(0.05, 0.25, 40).cumsum() + rng.normal(2, 1, 40)
    return Case(
        """model { drift ~ dnorm(0, 1e-4); noise ~ dunif(0, 100); shock ~ dunif(0, 100); x[1] ~ dnorm(0, 0.01)
          for (t in 2:length(y)) { x[t] ~ dnorm(x[t-1] + drift, 1 / shock^2) }
          for (t in 1:length(y)) { y[t] ~ dnorm(x[t], 1 / noise^2) } }""",
        {"y": y},
        {"drift": (-2, 2, False), "noise": (0, 4, False), "shock": (0, 4, False)},
        lambda drift, noise, shock: _kalman(y, (0, 100), (drift, 1, shock**2), noise**2) - drift**2 / 2e4,
    )


def level_in_thousands(rng: np.random.Generator) -> Case:
    y = rng.normal(0, 60, 100).cumsum() + rng.normal(1000, 120, 100)
    return Case(
        """model { noise ~ dgamma(0.001, 0.001); shock ~ dgamma(0.001, 0.001); x[1] ~ dnorm(0, 1e-7)
          for (t in 2:length(y)) { x[t] ~ dnorm(x[t-1], shock) }
          for (t in 1:length(y)) { y[t] ~ dnorm(x[t], noise) } }""",
        {"y": y},
        {"noise": (1e-7, 1e4, True), "shock": (1e-7, 1e4, True)},
        lambda noise, shock: (
            _kalman(y, (0, 1e7), (0, 1, 1 / shock), 1 / noise)
            + _VAGUE_GAMMA.logpdf(noise)
            + _VAGUE_GAMMA.logpdf(shock)
        ),
    )


def autoregression(rng: np.random.Generator) -> Case:
    y = np.convolve(rng.normal(0, 1, 139), 0.8 ** np.arange(40), "valid") + rng.normal(250, 1, 100)
    return Case(
        """model { mu ~ dnorm(0, 1e-6); phi ~ dunif(-1, 1); tau ~ dgamma(0.001, 0.001)
          x[1] ~ dnorm(mu, tau * (1 - phi^2))
          for (t in 2:length(y)) { x[t] ~ dnorm(mu + phi * (x[t-1] - mu), tau) }
          for (t in 1:length(y)) { y[t] ~ dnorm(x[t], 1) } }""",
        {"y": y},
        {"mu": (240, 260, False), "phi": (-1, 1, False), "tau": (1e-3, 1e4, True)},
        lambda mu, phi, tau: (
            _kalman(y, (mu, 1 / tau / (1 - phi**2)), (mu * (1 - phi), phi, 1 / tau), 1.0)
            - mu**2 / 2e6
            + _VAGUE_GAMMA.logpdf(tau)
        ),
    )


def regression_in_thousandths(rng: np.random.Generator) -> Case:
    z = rng.normal(0, 0.01, 150)
    y = z * (1 + rng.normal(0, 0.08, 150).cumsum()) + rng.normal(0, 0.004, 150)
    return Case(
        """model { noise ~ dunif(0, 1000); shock ~ dunif(0, 1000); beta[1] ~ dnorm(0, 0.01)
          for (t in 2:length(y)) { beta[t] ~ dnorm(beta[t-1], pow(shock, -2)) }
          for (t in 1:length(y)) { y[t] ~ dnorm(beta[t] * z[t], pow(noise, -2)) } }""",
        {"y": y, "z": z},
        {"noise": (1e-4, 1, True), "shock": (1e-5, 10, True)},
        lambda noise, shock: _kalman(y, (0, 100), (0, 1, shock**2), noise**2, z),
    )


_TWO_STATES = """stay ~ dunif(0, 1); s[1] ~ dbern(0.5)
  for (t in 2:length(y)) { s[t] ~ dbern(ifelse(s[t-1], stay, 1 - stay)) }"""


def hidden_rates(rng: np.random.Generator) -> Case:
    """The labels can be switched, so the posterior has two modes."""
    y = rng.poisson(4 + 6 * _regimes(rng, 100))
    return Case(
        f"""model {{ {_TWO_STATES}; a ~ dgamma(0.001, 0.001); b ~ dgamma(0.001, 0.001)
          for (t in 1:length(y)) {{ y[t] ~ dpois(ifelse(s[t], a, b)) }} }}""",
        {"y": y},
        {"stay": (0, 1, False), "a": (1, 30, True), "b": (1, 30, True)},
        lambda stay, a, b: (
            _forward(y, stay, lambda k: k * np.log(a) - a, lambda k: k * np.log(b) - b)
            + _VAGUE_GAMMA.logpdf(a)
            + _VAGUE_GAMMA.logpdf(b)
        ),
    )


def hidden_shift(rng: np.random.Generator) -> Case:
    y = rng.normal(30 * _regimes(rng, 100), 15)
    return Case(
        f"""model {{ {_TWO_STATES}; shift ~ dnorm(0, 1e-6); sigma ~ dunif(0, 1000)
          for (t in 1:length(y)) {{ y[t] ~ dnorm(shift * s[t], 1 / sigma^2) }} }}""",
        {"y": y},
        {"stay": (0, 1, False), "shift": (-100, 100, False), "sigma": (1, 100, True)},
        lambda stay, shift, sigma: (
            _forward(y, stay, stats.norm(shift, sigma).logpdf, stats.norm(0, sigma).logpdf) - shift**2 / 2e6
        ),
    )


CASES = (
    drifting_level,
    level_in_thousands,
    autoregression,
    regression_in_thousandths,
    hidden_rates,
    hidden_shift,
)


def exact_moments(case: Case, cells: int = 60) -> dict[str, tuple[float, float]]:
    """Each parameter's mean and standard deviation, on a grid that is narrowed to where the mass lies."""
    logs = [logarithmic for _, _, logarithmic in case.grids.values()]
    ends = [np.log(grid[:2]) if grid[2] else grid[:2] for grid in case.grids.values()]
    for _ in range(3):
        edges = [np.linspace(low, high, cells + 1) for low, high in ends]
        middles = np.meshgrid(*[(each[1:] + each[:-1]) / 2 for each in edges], indexing="ij", sparse=True)
        values = [np.exp(each) if log else each for each, log in zip(middles, logs, strict=True)]
        heights = case.log_posterior(*values) + sum(
            each * log for each, log in zip(middles, logs, strict=True)
        )
        held = np.nonzero(heights > heights.max() - 25)
        ends = [
            own[[max(at.min() - 1, 0), min(at.max() + 2, cells)]] for own, at in zip(edges, held, strict=True)
        ]
    weights = np.exp(heights - heights.max())
    means = [(weights * each).sum() / weights.sum() for each in values]
    return {
        name: (mean, np.sqrt((weights * (each - mean) ** 2).sum() / weights.sum()))
        for name, each, mean in zip(case.grids, values, means, strict=True)
    }


def largest_error(draws: xr.Dataset, exact: dict[str, tuple[float, float]]) -> float:
    """Of the means, in posterior standard deviations."""
    return float(max(abs(draws[name].mean().item() - mean) / sd for name, (mean, sd) in exact.items()))


def main(options: Options) -> None:
    print_header("Model", "Steps", "Particles", "Largest error", "Lowest ESS", "Longest fit")
    for make in CASES:
        case = make(np.random.default_rng(0))
        exact, rows = exact_moments(case), []
        for seed in range(5):
            start = time.perf_counter()
            draws = bugs.compile(case.text, case.data).pmmh(list(case.grids), seed=seed)
            size = min(draws[f"{name}_ess_bulk"].item() for name in exact)
            rows.append(
                (draws.attrs["particles"], largest_error(draws, exact), size, time.perf_counter() - start)
            )
        particles, errors, sizes, times = zip(*rows, strict=True)
        print_row(
            make.__name__.replace("_", " "),
            len(case.data["y"]),
            f"{min(particles):,} to {max(particles):,}",
            f"{max(errors):.2f}" + " (MISSED 0.2)" * (max(errors) > 0.2),
            f"{min(sizes):.0f}",
            f"{max(times):.0f} s" + " (MISSED 120 s)" * (max(times) > 120),
        )
