"""The built-in models. Filters run them compiled; for other dynamics, subclass `Model` itself.

The methods in NumPy serve only to simulate and to smooth.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from pydantic import Field

from sgdlm.arguments import checked
from sgdlm.engines.cpu.lanes import WIDTH
from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering import moves
from sgdlm.smc.filtering.calibration import Calibration, check_calibration
from sgdlm.smc.filtering.fused import FusedModel
from sgdlm.smc.filtering.model import Arrays, State
from sgdlm.smc.inputs import Numbers, as_floats

Start = tuple[float, list[np.ndarray]]
_LARGEST = 1e30  # Particles are float32.
_Number = Annotated[float, Field(gt=-_LARGEST, lt=_LARGEST, allow_inf_nan=False)]
_Deviation = Annotated[_Number, Field(ge=0)]
_Variance = Annotated[float, Field(ge=0, lt=_LARGEST**2, allow_inf_nan=False)]
_Correlation = Annotated[float, Field(gt=-1, lt=1)]


def _log_kernel(error: Floats, variance: float | Floats) -> Floats:
    """Return a normal log density, less its constant. A variance of zero rules out any real error."""
    return -0.5 * error**2 / np.maximum(variance, 1e-100)


@checked
@dataclass(frozen=True)
class LocalLevel(FusedModel):
    """A random walk, `level`, seen through normal noise.

    Parameters
    ----------
    observation_variance, level_variance : float
        The variances of the noise, which must be positive, and of the walk's steps.
    initial_mean, initial_variance : float, default 0, 1
        The level's normal prior at the first observation.

    Examples
    --------
    >>> from sgdlm import smc
    >>> smc.particle_filter(smc.LocalLevel(1, 1), [1, 2]).level_mean.values.round(1)
    array([0.5, 1.4])
    """

    observation_variance: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    level_variance: _Variance
    initial_mean: _Number = 0.0
    initial_variance: _Variance = 1.0

    kind = moves.LOCAL_LEVEL
    rows = ("level",)

    def table(self) -> Floats:
        return np.array([[self.observation_variance, self.level_variance]], dtype=float)

    def start(self, rng: Generator, particles: int) -> Start:
        return self.initial_mean, [rng.normal(0, math.sqrt(self.initial_variance), particles)]

    def initial(self, rng: Generator, particles: int) -> State:
        origin, (level,) = self.start(rng, particles)
        return {"level": origin + level}

    def transition(self, rng: Generator, t: int, previous: State) -> State:
        return {"level": rng.normal(previous["level"], math.sqrt(self.level_variance))}

    def draw_observation(self, rng: Generator, t: int, state: State) -> Floats:
        return rng.normal(state["level"], math.sqrt(self.observation_variance))

    def log_transition(self, t: int, previous: State, state: State) -> Floats:
        return _log_kernel(state["level"] - previous["level"], self.level_variance)


@checked
@dataclass(frozen=True)
class StochasticVolatility(FusedModel):
    """y ~ N(0, eˣ), where the log variance x′ = mu + phi (x − mu) + sigma z starts from its stationary law.

    Parameters
    ----------
    mu, phi, sigma : float
        The log variance's mean, its persistence in (−1, 1), and its shocks' standard deviation.

    Examples
    --------
    >>> from sgdlm import smc
    >>> result = smc.particle_filter(smc.StochasticVolatility(0, 0.9, 0.5), [0.5, 4])
    >>> result.volatility_mean.values.round()  # of y's standard deviation
    array([1., 2.])
    """

    mu: _Number
    phi: _Correlation
    sigma: _Deviation

    kind = moves.VOLATILITY
    rows = ("log_variance", "volatility")

    def table(self) -> Floats:
        return np.array([[self.mu, self.phi, self.sigma]], dtype=float)

    def start(self, rng: Generator, particles: int) -> Start:
        return 0.0, [rng.normal(self.mu, self.sigma / math.sqrt(1 - self.phi**2), particles)]

    def initial(self, rng: Generator, particles: int) -> State:
        return self.transition(rng, 0, {"log_variance": self.start(rng, particles)[1][0]})

    def transition(self, rng: Generator, t: int, previous: State) -> State:
        x = rng.normal(self.mu + self.phi * (previous["log_variance"] - self.mu), self.sigma)
        return {"log_variance": x, "volatility": np.exp(x / 2)}

    def draw_observation(self, rng: Generator, t: int, state: State) -> Floats:
        return rng.normal(0, state["volatility"])

    def log_transition(self, t: int, previous: State, state: State) -> Floats:
        expected = self.mu + self.phi * (previous["log_variance"] - self.mu)
        return _log_kernel(state["log_variance"] - expected, self.sigma**2)


class Regime(NamedTuple):
    """One regime of `RegimeVolatility`, which moves a price and its log-volatility l.

    price′ = price + drift + eˡ z₁, and l′ = l + theta (mu − l) + sigma (rho z₁ + √(1 − rho²) z₂).

    Parameters
    ----------
    drift, theta, mu : float, default 0, 0.05, -4.6
        The price's mean move; and the rate, in [0, 2), at which l reverts to its mean `mu`.
    sigma, rho : float, default 0.1, 0
        The standard deviation of l's shocks, and their correlation with the price's.

    Examples
    --------
    >>> from sgdlm import smc
    >>> rising = smc.RegimeVolatility([smc.Regime(drift=1)], 100)
    >>> smc.simulate(rising, 2).price.mean("draw").values.round(1)
    array([101., 102.])
    """

    drift: _Number = 0.0
    theta: Annotated[float, Field(ge=0, lt=2)] = 0.05
    mu: _Number = -4.6
    sigma: _Deviation = 0.1
    rho: _Correlation = 0.0


@checked
@dataclass(frozen=True)
class RegimeVolatility(FusedModel):
    """A price seen through noise, and its log-volatility, which move as each tick's `Regime` says.

    Parameters
    ----------
    regimes : sequence of 1 to 16 Regime
    initial_price, initial_price_sd : float
        The price's normal prior before the first tick. The default deviation is 0.01.
    initial_log_volatility, initial_log_volatility_sd : float, default -4.6, 0.5
        The same for the log-volatility.
    observation_variance : float, default 0.0001
        The variance of the noise.
    probabilities : array_like (regimes,), optional
        The regimes' initial probabilities. By default they are equal.
    transition_matrix : array_like (from, to), optional
        The regimes' Markov chain. Without it, each tick draws its regime from `probabilities`.
    calibration : Calibration, optional
        Rules that adjust the model as it is filtered.

    Examples
    --------
    >>> from sgdlm import smc
    >>> model = smc.RegimeVolatility([smc.Regime(), smc.Regime(drift=1)], 100)
    >>> smc.particle_filter(model, [100, 101]).regime_probability.values.argmax(axis=1)
    array([0, 1])
    """

    regimes: Annotated[Sequence[Regime], Field(min_length=1, max_length=WIDTH)]
    initial_price: _Number
    _: KW_ONLY
    initial_price_sd: _Deviation = 0.01
    initial_log_volatility: _Number = -4.6
    initial_log_volatility_sd: _Deviation = 0.5
    observation_variance: Annotated[_Number, Field(ge=1 / _LARGEST)] = 1e-4
    probabilities: Numbers | None = None
    transition_matrix: Numbers | None = None
    calibration: Calibration | None = None

    kind = moves.REGIMES
    rows = ("price", "log_volatility", "regime", "volatility")

    def __post_init__(self) -> None:
        # Pydantic takes any tuple for a named one.
        if not all(isinstance(regime, Regime) for regime in self.regimes):
            raise InputError("regimes cannot be used. Give a list of `smc.Regime`.")
        self._odds()
        if self.calibration is not None:
            check_calibration(self.calibration)

    def _odds(self) -> tuple[Floats, Floats]:
        count = len(self.regimes)
        first = _shares("probabilities", self.probabilities, np.full(count, 1 / count))
        return first, _shares("transition_matrix", self.transition_matrix, np.tile(first, (count, 1)))

    def table(self) -> Floats:
        regimes = np.array(self.regimes, dtype=float)
        rows = np.c_[regimes, np.sqrt(1 - regimes[:, moves.RHO] ** 2), self._odds()[1].cumsum(axis=1)]
        return np.ascontiguousarray(np.vstack([np.full(rows.shape[1], self.observation_variance), rows]))

    def start(self, rng: Generator, particles: int) -> Start:
        return self.initial_price, [
            rng.normal(0, self.initial_price_sd, particles),
            rng.normal(self.initial_log_volatility, self.initial_log_volatility_sd, particles),
            rng.choice(len(self.regimes), particles, p=self._odds()[0]),
        ]

    def _scaled(self, scale: float) -> "RegimeVolatility":
        return replace(self, regimes=[each._replace(sigma=each.sigma * scale) for each in self.regimes])

    def initial(self, rng: Generator, particles: int) -> State:
        origin, (price, level, regime) = self.start(rng, particles)
        return self.transition(rng, 0, {"price": origin + price, "log_volatility": level, "regime": regime})

    def transition(self, rng: Generator, t: int, previous: State) -> State:
        level, odds = previous["log_volatility"], self._odds()[1].cumsum(axis=1)[:, :-1]
        regime = (rng.random((len(level), 1)) >= odds[previous["regime"].astype(int)]).sum(axis=1)
        drift, theta, mu, sigma, rho = np.array(self.regimes, dtype=float)[regime].T
        shock, own = rng.standard_normal((2, len(level)))
        price = previous["price"] + drift + np.exp(level) * shock
        level = level + theta * (mu - level) + sigma * (rho * shock + np.sqrt(1 - rho**2) * own)
        return {"price": price, "log_volatility": level, "regime": regime, "volatility": np.exp(level)}

    def draw_observation(self, rng: Generator, t: int, state: State) -> Floats:
        return rng.normal(state["price"], math.sqrt(self.observation_variance))

    def monitor(self, t: int, state: State) -> Arrays:
        return state | {"regime": state["regime"][:, None] == np.arange(len(self.regimes))}

    def log_transition(self, t: int, previous: State, state: State) -> Floats:
        if self.calibration is not None:
            raise InputError("a self-calibrating model has no fixed transition. Smooth by 'genealogy'.")
        regime, level = state["regime"].astype(int), previous["log_volatility"]
        drift, theta, mu, sigma, rho = np.array(self.regimes, dtype=float)[regime].T
        shock = (state["price"] - previous["price"] - drift) * np.exp(-level)
        error = state["log_volatility"] - level - theta * (mu - level) - sigma * rho * shock
        with np.errstate(divide="ignore"):
            switch = np.log(self._odds()[1])[previous["regime"].astype(int), regime]
        return switch - level - shock**2 / 2 + _log_kernel(error, sigma**2 * (1 - rho**2))


def _shares(name: str, given: ArrayLike | None, default: Floats) -> Floats:
    shares = default if given is None else as_floats(name, given)
    sums = shares.sum(axis=-1, keepdims=True)
    if shares.shape != default.shape or not ((shares >= 0).all() and (abs(sums - 1) < 1e-6).all()):
        raise InputError(f"{name} cannot be used. Give shape {default.shape}, each row's shares adding to 1.")
    return shares / sums
