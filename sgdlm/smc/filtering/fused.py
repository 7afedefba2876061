"""The cloud of a built-in model, whose steps run in one compiled kernel. It is used as `ArrayCloud` is."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from sgdlm.engines.cpu.lanes import WIDTH, allocate
from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering import fused_kernels as kernels
from sgdlm.smc.filtering import moves
from sgdlm.smc.filtering.calibration import Calibration
from sgdlm.smc.filtering.cloud import Generation, Settings
from sgdlm.smc.filtering.model import Arrays, Model
from sgdlm.smc.resampling.kernels import make_scratch
from sgdlm.smc.streams import START, generator


class FusedModel(Model, ABC):
    kind: ClassVar[int]
    rows: ClassVar[tuple[str, ...]]
    calibration: Calibration | None = None

    @abstractmethod
    def table(self) -> Floats:
        """Return the parameters as the model's compiled move reads them."""

    @abstractmethod
    def start(self, rng: np.random.Generator, particles: int) -> tuple[float, list[np.ndarray]]:
        """Draw the state's leading rows before the first move. Return the first row's origin, and them."""

    def _scaled(self, scale: float) -> "FusedModel":
        """Return this model with `sigma` multiplied by self-calibration's `scale`."""
        return self


class FusedCloud:
    fault = ""  # These models have a density everywhere.

    def __init__(self, model: FusedModel, settings: Settings) -> None:
        count = int(settings.particles)
        origin, start = model.start(generator(settings.seed, START), count)
        vectors = -(-count // WIDTH)
        self._room = room = kernels.Room(
            state=allocate(len(model.rows) * vectors).reshape(len(model.rows), -1),
            spare=allocate(len(start) * vectors).reshape(len(start), -1),
            log_weights=allocate(vectors),
            weights=allocate(vectors),
            noise=allocate(2 * vectors + 4),
            lookup=allocate(moves.ODDS + WIDTH),
            ancestors=np.zeros(count, np.int32),
            memory=np.zeros(moves.HIGH + 1),
        )
        room.state[: len(start), :count] = start
        room.log_weights[count:] = -np.inf
        room.memory[[moves.ESS, moves.LOG_TOTAL, moves.ORIGIN]] = math.inf, math.log(count), origin
        self._arguments = settings.for_kernels, tuple(room), tuple(make_scratch(count, count))
        self._rows, self._regimes, self._resampled = model.rows, len(model.table()) - 1, False
        self.set_model(model)

    def set_model(self, model: Any) -> None:
        table, self._calibrating = model.table(), model.calibration is not None
        if len(table) - 1 != self._regimes:
            raise InputError(f"the filter has {self._regimes} regimes. Give a model with as many.")
        limits = tuple(map(float, model.calibration or Calibration()))
        self._model = model.kind, table, self._calibrating, limits
        # New parameters already answer whatever the scale was making up for.
        self._room.memory[[moves.SCALE, moves.STREAK]] = 1, 0
        if not self._calibrating:
            self._room.memory[[moves.SHORT, moves.LONG, moves.HIGH]] = 0

    @property
    def scale(self) -> float:
        return self._room.memory[moves.SCALE]

    def advance(self, t: int, y: Floats) -> Arrays:
        if y.ndim != 1:
            raise InputError(f"an observation has shape {y.shape[1:]}. Give this model one number a step.")
        out = np.zeros((len(y), kernels.MOMENTS + 2 * len(self._rows) + self._regimes))
        out = out[: kernels.advance(self._model, *self._arguments, t, y, out)]
        self._resampled = bool(out[-1, kernels.RESAMPLED])
        return self._columns(out)

    def _columns(self, out: Floats) -> Arrays:
        columns = {
            "log_predictive": out[:, kernels.LOG_PREDICTIVE],
            "ess": out[:, kernels.ESS_COLUMN],
            "resampled": out[:, kernels.RESAMPLED].astype(bool),
        }
        for row, name in enumerate(self._rows):
            if name == "regime":
                columns["regime_probability"] = out[:, -self._regimes :]
            else:
                columns[f"{name}_mean"] = out[:, kernels.MOMENTS + 2 * row]
                columns[f"{name}_variance"] = out[:, kernels.MOMENTS + 2 * row + 1]
        if self._calibrating:
            columns["sigma_scale"] = out[:, kernels.SCALE_COLUMN]
            columns["high_volatility"] = out[:, kernels.HIGH_COLUMN] > 0
        return columns

    def generation(self) -> Generation:
        room = self._room
        count = len(room.ancestors)
        state, weights = room.state[:, :count].astype(float), room.weights[:count].astype(float)
        state[0] += room.memory[moves.ORIGIN]
        return Generation(
            dict(zip(self._rows, state, strict=True)),
            weights / (weights.sum() or 1),
            room.ancestors.copy() if self._resampled else None,
        )
