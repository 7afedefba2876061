"""What every engine is asked, and what it answers. An engine works on a range of draw numbers."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from sgdlm.engines.first_day import FirstDay
from sgdlm.engines.plan import Plan
from sgdlm.engines.streams import Stream
from sgdlm.model.arrays import Flags, Floats, Singles
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation
from sgdlm.model.importance import BLOCK, ImportanceSums, Reference
from sgdlm.model.levels.transforms import PathMap
from sgdlm.model.return_map import ReturnMap
from sgdlm.model.shocks import Shocks

_NO_SHOCKS = Shocks()


@dataclass(frozen=True, eq=False)
class ImportanceTask:
    """Update the prior, then weigh draws from the naive posterior."""

    prior: NormalGamma
    observation: Observation
    reference: Reference
    stream: Stream


@dataclass(frozen=True, eq=False)
class ForecastTask:
    """Simulate paths of all series from tomorrow's prior."""

    prior: NormalGamma
    dynamics: Dynamics
    predictors: Floats  # (m, dynamics.predictors): one, then own lags, then those held constant
    lags: int
    horizon: int
    stream: Stream
    shocks: Shocks = _NO_SHOCKS
    closed: Flags | bool = False  # (horizon, m) where a series does not trade, so that its return is zero
    path_map: PathMap | None = None  # from errors to values and their sums; None if errors are the values
    given: Callable[[range], FirstDay] | None = None  # in a scenario
    return_map: ReturnMap | None = None  # from errors to quoted returns; None if they are the same

    @property
    def rows(self) -> int:
        """The number of rows in each step of the paths: the series, and then any sums."""
        return len(self.predictors) + (len(self.path_map.sums) if self.path_map else 0)

    @property
    def is_open(self) -> Flags:
        return ~np.broadcast_to(self.closed, (self.horizon, len(self.predictors)))

    @property
    def noise_variance(self) -> Floats:
        """(horizon, m) before the shocks and the levels that follow them."""
        season = self.shocks.season
        return self.prior.variance * (
            np.ones((self.horizon, 1)) if season is None else season[: self.horizon]
        )

    @property
    def moving(self) -> Flags:
        """(m,) the series whose first step is uncertain."""
        return self.path_map.root[0, 0] > 0 if self.path_map else self.is_open[0]


class Engine(Protocol):
    """Makes importance sums and forecast paths. A range of draws starts at a multiple of BLOCK."""

    @abstractmethod
    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums: ...

    @abstractmethod
    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        """Return the paths (horizon, m, draws)."""


def block_count(draws: range) -> int:
    return -(-len(draws) // BLOCK)


def whole_blocks(draws: range) -> range:
    return range(draws.start, draws.start + BLOCK * block_count(draws))


def split(draws: range, parts: int) -> list[range]:
    """Split the draws between blocks, into at most `parts` ranges of nearly equal size."""
    blocks = block_count(draws)
    parts = min(parts, blocks)
    return [
        draws[start:stop] for start, stop in pairwise(BLOCK * (blocks * i // parts) for i in range(parts + 1))
    ]
