"""Noisy estimates of a likelihood, asked for many parameter values at a time."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sgdlm.errors import SgdlmError
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.filter import new_cloud
from sgdlm.smc.filtering.model import Arrays, Model
from sgdlm.smc.filtering.results import times_of
from sgdlm.smc.filtering.smoothing import History
from sgdlm.smc.inference.priors import Values
from sgdlm.smc.inputs import observations
from sgdlm.smc.streams import CHAIN, generator


class Estimate(NamedTuple):
    log_likelihood: float
    path: Arrays
    fault: str = ""  # why some particles, or all, could not be weighed


class Likelihood(ABC):
    """A model with its data, as PMMH and likelihood scans need it."""

    fewest_particles: int  # Fewer would save no time.
    fingerprint: int  # of the data, so that a chain is not continued on others

    @property
    def advice(self) -> str:
        """What else to tell the user if the chains mix poorly."""
        return ""

    @abstractmethod
    def estimate(self, values: Values, settings: Settings) -> Estimate:
        """Estimate the likelihood at `values`. Raise if the model cannot be built or run."""

    @abstractmethod
    def batch_size(self, particles: int) -> int: ...

    @abstractmethod
    def estimate_batch(self, batch: Sequence[Values], settings: Settings, paths: bool) -> list[Estimate]:
        """Estimate a batch. A sampler tries extreme values, so a model that fails has zero likelihood."""

    @abstractmethod
    def label(self, draws: xr.Dataset) -> xr.Dataset:
        """Give the paths their coordinates."""


class ModelLikelihood(Likelihood):
    fewest_particles = 500

    def __init__(self, build: Callable[..., Model], y: ArrayLike) -> None:
        self._build, self._given, self._y = build, y, observations(y)
        self.fingerprint = zlib.crc32(np.nan_to_num(self._y, nan=np.inf).tobytes())

    def batch_size(self, particles: int) -> int:
        return 1

    def estimate(self, values: Values, settings: Settings) -> Estimate:
        cloud = new_cloud(self._build(**values), settings, summarise=False)
        total = float(cloud.advance(0, self._y)["log_predictive"].sum())
        return Estimate(total, {}, cloud.fault)

    def estimate_batch(self, batch: Sequence[Values], settings: Settings, paths: bool) -> list[Estimate]:
        (values,) = batch
        try:
            with np.errstate(all="ignore"):
                return [self._with_path(values, settings) if paths else self.estimate(values, settings)]
        except (SgdlmError, ArithmeticError, ValueError) as error:
            return [Estimate(-math.inf, {}, str(error) or type(error).__name__)]

    def _with_path(self, values: Values, settings: Settings) -> Estimate:
        model = self._build(**values)
        cloud, history, total = new_cloud(model, settings, summarise=False), History(settings.seed), 0.0
        for t in range(len(self._y)):
            total += cloud.advance(t, self._y[t : t + 1])["log_predictive"][0]
            if total == -math.inf:
                break
            history.append(model, cloud.generation())
        path = history.path(generator(settings.seed, CHAIN)) if total > -math.inf else {}
        return Estimate(total, path, cloud.fault)

    def label(self, draws: xr.Dataset) -> xr.Dataset:
        return draws.assign_coords(time=times_of(self._given)) if "time" in draws.dims else draws
