"""Particle learning (Carvalho et al., 2010) for the local level with both variances unknown."""

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, FiniteFloat

from sgdlm.arguments import Seed, TupleLike, checked
from sgdlm.config import Device
from sgdlm.cores import usable_cores
from sgdlm.errors import InputError, NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.smc.cuda.selection import checked_gpu
from sgdlm.smc.filtering.results import times_of
from sgdlm.smc.inputs import Numbers, Particles, Threads, observations
from sgdlm.smc.learning.cycle import LOG_WEIGHT_LIMIT, PEAK, REPORTED, Cycle, Learnt, Move
from sgdlm.smc.learning.threads import learn_on_cpu
from sgdlm.smc.resampling.kernels import TICKS
from sgdlm.smc.resampling.threads import CpuResampler

Pair = tuple[float, float]
_Positive = Annotated[FiniteFloat, Field(gt=0)]
Normal = TupleLike[tuple[FiniteFloat, _Positive]]
InverseGamma = TupleLike[tuple[Annotated[FiniteFloat, Field(ge=1)], _Positive]]

_NAMES = ("level", "observation_variance", "level_variance")


class Problem(NamedTuple):
    y: Floats
    start: Pair  # mean and variance
    noise: Pair  # shape and scale
    step: Pair

    @property
    def unit(self) -> float:
        return float(np.sqrt(self.noise[1] / self.noise[0]))

    @property
    def anchors(self) -> Floats:
        """The latest observation at each step, from step 0."""
        return pd.Series(np.append(self.start[0], self.y)).ffill().to_numpy()

    @property
    def spreads(self) -> Floats:
        """The part of the level's variance that no particle carries, after each step."""
        return self.start[1] * (np.append(0, np.cumsum(~np.isnan(self.y))) == 0)

    def cycle(self, particles: int, seed: int) -> Cycle:
        seen = np.append(False, ~np.isnan(self.y))
        changes = np.append(0, np.diff(self.anchors)) / self.unit
        spreads = np.append(0, self.spreads[:-1]) / self.unit**2
        steps = np.arange(len(seen))
        shapes = self.noise[0] + np.cumsum(seen) / 2, self.step[0] + steps / 2
        following = (np.roll(part, -1) for part in (seen, changes, spreads))
        columns = (part.tolist() for part in (steps, seen, changes, spreads, *shapes, *following))
        origin = np.array([[0, 0, 0, self.noise[1], self.step[1]]]) / self.unit**2
        return Cycle(origin.astype(np.float32), list(map(Move, *columns)), particles, seed)


@checked
def particle_learning(
    y: Numbers,
    *,
    particles: Particles = 10_000,
    initial_level: Normal = (0.0, 10.0),
    observation_prior: InverseGamma = (5.0, 4.0),
    level_prior: InverseGamma = (5.0, 0.4),
    seed: Seed = 0,
    threads: Threads | None = None,
    device: Device = "cpu",
) -> xr.Dataset:
    """Learn the level and both variances of yₜ = xₜ + noise, xₜ = xₜ₋₁ + step, by particle learning.

    Parameters
    ----------
    y : array_like (time,)
        The observations, NaN where missing.
    particles, seed : int, default 10000, 0
        The number of particles, and the seed of all random numbers.
    initial_level : pair of float, default (0, 10)
        The mean and variance of x₀.
    observation_prior, level_prior : pair of float, default (5, 4), (5, 0.4)
        The shape, at least 1, and scale of each variance's inverse-gamma prior. Set them to the data's
        scale: the defaults suit noise of variance near 1, and steps of variance near 0.1.
    threads, device : optional
        As for `resample`, but a GPU agrees with the CPU only within Monte Carlo error.

    Returns
    -------
    xarray.Dataset
        The last particles of `level`, `observation_variance` and `level_variance`; each one's `_mean` and
        `_sd` by time; `log_predictive` and `log_likelihood`.

    Examples
    --------
    >>> from sgdlm import smc
    >>> learnt = smc.particle_learning([4, 2] * 20)
    >>> round(learnt.level.mean().item()), round(learnt.observation_variance.mean().item())
    (3, 1)
    """
    values = observations(y)
    if values.ndim != 1 or np.isnan(values).all():
        raise InputError(f"y, of shape {values.shape}, cannot be used. Give one series with an observation.")
    priors = ((float(a), float(b)) for a, b in (initial_level, observation_prior, level_prior))
    problem, threads, gpu = Problem(values, *priors), threads or usable_cores(), checked_gpu(device)
    with np.errstate(all="ignore"):  # Whatever overflows is refused below.
        cycle = problem.cycle(particles, seed)
        learnt = (
            gpu.learn(cycle)
            if gpu
            else learn_on_cpu(cycle, CpuResampler(particles, particles, threads), threads)
        )
    if not np.isfinite(learnt.tallies).all() or learnt.tallies[:, PEAK].min() <= -LOG_WEIGHT_LIMIT:
        raise NumericalError("particle learning overflowed. Give priors on the scale of the observations.")
    return _as_dataset(problem, learnt).assign_coords(time=times_of(y))


def _as_dataset(problem: Problem, learnt: Learnt) -> xr.Dataset:
    size, unit = len(learnt.particles), problem.unit
    units = np.array([unit, unit**2, unit**2])
    means, squares = np.hsplit(learnt.tallies[1:, :PEAK] / size, 2)
    means, variances = means * units, np.maximum(squares - means**2, 0) * units**2
    last = learnt.particles[:, :REPORTED] * units
    means[:, 0] += problem.anchors[1:]
    variances[:, 0] += problem.spreads[1:]
    last[:, 0] += problem.anchors[-1]
    density = learnt.tallies[:-1, PEAK] + np.log(learnt.ticks / TICKS / (unit * np.sqrt(2 * np.pi)))
    density[np.isnan(problem.y)] = 0
    result = xr.Dataset({"log_likelihood": density.sum(), "log_predictive": ("time", density)})
    for field, name in enumerate(_NAMES):
        result[f"{name}_mean"] = "time", means[:, field]
        result[f"{name}_sd"] = "time", np.sqrt(variances[:, field])
        result[name] = "particle", last[:, field]
    return result
