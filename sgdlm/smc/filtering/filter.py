"""The particle filter, in batch or a tick at a time. Both give the same numbers."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.arguments import Seed, checked
from sgdlm.errors import InputError, NumericalError, SgdlmWarning
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.cloud import ArrayCloud, Cloud, Generation, Settings
from sgdlm.smc.filtering.fused import FusedCloud, FusedModel
from sgdlm.smc.filtering.model import Arrays, Model
from sgdlm.smc.filtering.results import labelled, stack, with_times
from sgdlm.smc.filtering.simulation import paths
from sgdlm.smc.filtering.smoothing import History, Smoother, smoothed_samples
from sgdlm.smc.inputs import (
    Count,
    Numbers,
    Particles,
    Resampling,
    Share,
    observations,
)


def new_cloud(model: Model, settings: Settings, summarise: bool = True) -> Cloud:
    if isinstance(model, FusedModel):
        return FusedCloud(model, settings)
    if not isinstance(model, Model):
        raise InputError(f"`build` gave a {type(model).__name__}. Return an instance of `smc.Model`.")
    return ArrayCloud(model, settings, summarise)


@checked
class Filter:
    """A filter that is fed as observations arrive. With `history`, it keeps every step's particles."""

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
        """Carry on from the same particles with new parameters. Self-calibration starts afresh."""
        if type(model) is not type(self.model):
            raise InputError(f"the filter runs a {type(self.model).__name__}. Give another of that kind.")
        self._cloud.set_model(model)
        self.model = model

    def update(self, y: Any) -> dict[str, Any]:
        """Take one observation, NaN or None if missing, and give that step's row of results."""
        row = self._tick(y)
        self._warn_of_faults()
        return row

    @checked
    def run(self, y: Numbers) -> xr.Dataset:
        """Take many observations. The result's `log_likelihood` covers all that the filter has seen."""
        values = observations(y)
        if self.history is None:
            columns = self._advance(values)
        else:
            columns = stack([self._tick(value) for value in values if self._is_alive()])
        self._warn_of_faults()
        results = labelled(columns, "time")
        if unreached := len(values) - results.sizes.get("time", 0):
            results = results.pad(time=(0, unreached))
        return with_times(results, y).assign(log_likelihood=self.log_likelihood)

    @checked
    def forecast(self, horizon: Count, *, draws: Particles = 1000, seed: Seed = 0) -> xr.Dataset:
        """Paths (draw, horizon) onward from the particles, as `simulate` gives. The filter is unchanged."""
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
            warnings.warn(fault, SgdlmWarning, stacklevel=3)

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
            warnings.warn(
                f"step {self.steps - 1} ruled out every particle: the likelihood is zero, and results are "
                "NaN from there on. Check the model and the data, or use more particles.",
                SgdlmWarning,
                stacklevel=4,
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
    """Filter `y` (time, ...), in which NaN is missing.

    Gives `log_likelihood`, whose exponential is unbiased, and for each step `log_predictive`, `ess`,
    `resampled`, NAME_mean and NAME_variance. `smooth` adds smoothed_NAME_mean and smoothed_NAME_variance.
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
    smoothed = labelled(running.history.moments(smoothed_samples(running.history, smooth)), "time")
    return results.assign({f"smoothed_{name}": values for name, values in smoothed.items()})
