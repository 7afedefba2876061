"""The particle filter, in batch or a tick at a time. Both give the same numbers."""

import math
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.arguments import Seed, checked
from sgdlm.errors import InputError, NumericalError, warn
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.cloud import ArrayCloud, Generation, Settings
from sgdlm.smc.filtering.fused import FusedCloud, FusedModel
from sgdlm.smc.filtering.model import Arrays, Model
from sgdlm.smc.filtering.results import labelled, stack, times_of
from sgdlm.smc.filtering.simulation import paths
from sgdlm.smc.filtering.smoothing import History, Smoother
from sgdlm.smc.inputs import Count, Numbers, Particles, Resampling, Share, observations


def new_cloud(model: Model, settings: Settings, summarise: bool = True) -> ArrayCloud | FusedCloud:
    if isinstance(model, FusedModel):
        return FusedCloud(model, settings)
    if not isinstance(model, Model):
        raise InputError(f"`build` gave a {type(model).__name__}. Return an instance of `smc.Model`.")
    return ArrayCloud(model, settings, summarise)


@checked
class Filter:
    """A particle filter that is fed as observations arrive.

    Parameters
    ----------
    model : Model
        The state-space model.
    particles, seed, ess_threshold, resampling : optional
        As for `particle_filter`.
    history : bool, default False
        Keep every step's particles, which `history.filtered()`, `.genealogy()` and `.backward()` yield.

    Examples
    --------
    >>> from sgdlm import smc
    >>> live = smc.Filter(smc.LocalLevel(1, 1))
    >>> rows = [live.update(y) for y in (1, None, 2)]
    >>> live.steps, round(live.log_likelihood, 1)
    (3, -3.4)
    """

    def __init__(
        self,
        model: Model,
        *,
        particles: Particles = 4000,
        seed: Seed = 0,
        ess_threshold: Share = 0.5,
        resampling: Resampling = "systematic",
        history: bool = False,
    ) -> None:
        self._cloud = new_cloud(model, Settings(particles, seed, ess_threshold, resampling))
        self.history = History(seed) if history else None
        self.model, self.steps, self.log_likelihood = model, 0, 0.0
        self._warned = 0

    @property
    def particles(self) -> Generation:
        """The latest state, weights and ancestors."""
        if not self.steps:
            raise InputError("the filter has no particles yet. Call `update` first.")
        return self._cloud.generation()

    @checked
    def set_model(self, model: Model) -> None:
        """Carry on from the same particles with new parameters. Self-calibration starts afresh.

        Parameters
        ----------
        model : Model
            A model of the same class as the present one.

        Examples
        --------
        >>> from sgdlm import smc
        >>> live = smc.Filter(smc.LocalLevel(1, 1))
        >>> live.set_model(smc.LocalLevel(3, 1))
        >>> round(float(live.update(2)["level_mean"]), 1)  # 2 × 1 / (1 + 3)
        0.5
        """
        if type(model) is not type(self.model):
            raise InputError(f"the filter runs a {type(self.model).__name__}. Give another of that kind.")
        self._cloud.set_model(model)
        self.model = model

    def update(self, y: Any) -> dict[str, Any]:
        """Take one observation.

        Parameters
        ----------
        y : float or array_like
            The observation, NaN or None if it is missing.

        Returns
        -------
        dict
            This step's values of the variables that `particle_filter` returns.

        Examples
        --------
        >>> from sgdlm import smc
        >>> round(float(smc.Filter(smc.LocalLevel(1, 1)).update(1)["level_mean"]), 1)
        0.5
        """
        row = self._tick(y)
        self._warn_of_faults()
        return row

    @checked
    def run(self, y: Numbers) -> xr.Dataset:
        """Take many observations.

        Parameters
        ----------
        y : array_like (time, ...)
            The observations, NaN where missing.

        Returns
        -------
        xarray.Dataset
            As for `particle_filter`. Its `log_likelihood` covers all that the filter has seen.

        Examples
        --------
        >>> from sgdlm import smc
        >>> smc.Filter(smc.LocalLevel(1, 1)).run([1, 2]).level_mean.values.round(1)
        array([0.5, 1.4])
        """
        values = observations(y)
        self._check_alive()
        if self.history is None:
            columns = self._advance(values)
        else:
            columns = stack([self._tick(value) for value in values if self._is_alive()])
        self._warn_of_faults()
        results = labelled(columns, "time")
        if unreached := len(values) - results.sizes.get("time", 0):
            results = results.pad(time=(0, unreached))
        return results.assign_coords(time=times_of(y)).assign(log_likelihood=self.log_likelihood)

    @checked
    def forecast(self, horizon: Count, *, draws: Particles = 1000, seed: Seed = 0) -> xr.Dataset:
        """Draw paths onward from the particles, and leave the filter unchanged.

        Parameters
        ----------
        horizon : int
            The number of steps.
        draws, seed : int, default 1000, 0
            The number of draws, and their seed.

        Returns
        -------
        xarray.Dataset (draw, horizon)
            The variables of `simulate`.

        Examples
        --------
        >>> from sgdlm import smc
        >>> live = smc.Filter(smc.LocalLevel(1, 0.1))
        >>> row = live.update(2)
        >>> live.forecast(3).observation.mean("draw").values.round()
        array([1., 1., 1.])
        """
        model = self.model
        self._check_alive()
        if isinstance(model, FusedModel) and isinstance(self._cloud, FusedCloud):
            model = model._scaled(self._cloud.scale)
        ahead = paths(model, self.particles, range(self.steps, self.steps + horizon), "horizon", draws, seed)
        return ahead.assign_coords(horizon=np.arange(1, horizon + 1))

    def _is_alive(self) -> bool:
        return self.log_likelihood > -math.inf

    def _check_alive(self) -> None:
        if not self._is_alive():
            raise NumericalError(f"step {self.steps - 1} ruled out every particle. Start a new filter.")

    def _warn_of_faults(self) -> None:
        for fault in self._cloud.fault.splitlines()[self._warned :]:
            self._warned += 1
            warn(fault)

    def _tick(self, y: Any) -> dict[str, Any]:
        finite = isinstance(y, float) and math.isfinite(y)
        columns = self._advance(np.array([y]) if finite else observations([y]))
        return {name: column[0] for name, column in columns.items()}

    def _advance(self, y: Floats) -> Arrays:
        self._check_alive()
        columns = self._cloud.advance(self.steps, y)
        for term in columns["log_predictive"].tolist():  # In order, so that batches round as ticks do.
            self.log_likelihood += term
        self.steps += len(columns["ess"])
        if self.history is not None:
            self.history.append(self.model, self._cloud.generation())
        if not self._is_alive():
            warn(
                f"step {self.steps - 1} ruled out every particle: the likelihood is zero, and results are "
                "NaN from there on. Check the model and the data, or use more particles."
            )
        return columns


@checked
def particle_filter(
    model: Model,
    y: Numbers,
    *,
    particles: Particles = 4000,
    seed: Seed = 0,
    ess_threshold: Share = 0.5,
    resampling: Resampling = "systematic",
    smooth: Smoother | None = None,
) -> xr.Dataset:
    """Filter, and perhaps smooth, a state-space model.

    Parameters
    ----------
    model : Model
        The state-space model.
    y : array_like (time, ...)
        The observations, NaN where missing.
    particles, seed : int, default 4000, 0
        The number of particles, and the seed of all random numbers.
    ess_threshold : float, default 0.5
        Resample when the effective sample size falls below this share of the particles.
    resampling : str, default "systematic"
        A method of `resample`.
    smooth : {"genealogy", "backward"}, optional
        Smooth by following ancestors, or by backward sampling, which needs `Model.log_transition`.

    Returns
    -------
    xarray.Dataset
        `log_likelihood`, whose exponential is unbiased; and by time `log_predictive`, `ess`, `resampled`,
        and each state's NAME_mean and NAME_variance. `smooth` adds the last two with `smoothed_` in front.

    Examples
    --------
    >>> from sgdlm import smc
    >>> result = smc.particle_filter(smc.LocalLevel(1, 1), [1, 2], smooth="backward")
    >>> result.smoothed_level_mean.values.round(1)  # as from the Kalman smoother
    array([0.8, 1.4])
    """
    running = Filter(
        model,
        particles=particles,
        seed=seed,
        ess_threshold=ess_threshold,
        resampling=resampling,
        history=smooth is not None,
    )
    results = running.run(y)
    if running.history is None or smooth is None:
        return results
    smoothed = labelled(running.history.moments(running.history.smoothed(smooth)), "time")
    return results.assign({f"smoothed_{name}": values for name, values in smoothed.items()})
