"""Which draws a sample holds, and the tables by which it is read."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.plan import Plan
from sgdlm.model.arrays import Floats, Integers, Singles
from sgdlm.model.importance import BLOCK

# Floats are summed within runs of this many draws, and exactly across them. So a run is never divided.
RUN = 8 * BLOCK
LARGEST_LOG_RETURN = 30.0  # A wild draw's gain stays wild, but finite.


class View(Enum):
    """A table with a column for each draw."""

    DAYS = auto()  # (horizon, m) log-returns
    DAYS_AND_SUMS = auto()  # (horizon, 2, m + 1): each day's, and their sums so far; then the series' average
    RETURNS = auto()  # (books, periods) simple returns

    @property
    def dtype(self) -> type[np.floating]:
        return np.float64 if self is View.RETURNS else np.float32


class HeldPortfolios(NamedTuple):
    """Portfolios that are bought at the close and held."""

    weights: Floats = np.empty((0, 0))  # (books, m), none of them all zero
    periods: tuple[int, ...] = ()  # in each book's own trading days, ascending
    steps: Integers | None = None  # (books, periods) of the paths that those take; None if just as many

    @property
    def ends(self) -> Integers:
        """(books, periods) how many steps of the paths each book is held for."""
        steps = np.array(self.periods, np.int64) if self.steps is None else self.steps
        return np.broadcast_to(steps, (len(self.weights), len(self.periods)))


NO_PORTFOLIOS = HeldPortfolios()


@dataclass(frozen=True, eq=False)
class Request:
    plan: Plan
    task: ForecastTask
    draws: range
    books: HeldPortfolios = NO_PORTFOLIOS
    keep_paths: bool = True  # between questions, where there is room

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the paths: (horizon, rows, draws)."""
        return self.task.horizon, self.task.rows, len(self.draws)

    @property
    def path_bytes(self) -> int:
        return 4 * math.prod(self.shape)

    @property
    def return_bytes(self) -> int:
        return 8 * len(self.books.weights) * len(self.books.periods) * len(self.draws)


def position_gains(log_returns: Floats | Singles, weights: Floats) -> Floats:
    """(positions, draws) gains as shares of the capital, from log-returns over the whole holding period."""
    gains = np.minimum(log_returns, LARGEST_LOG_RETURN, dtype=np.float64)
    return np.multiply(np.expm1(gains, out=gains), weights[:, None], out=gains)


def run_count(draws: range) -> int:
    return -(-len(draws) // RUN)


def split_runs(draws: range, parts: int) -> list[range]:
    """Split the draws between runs, into at most `parts` ranges of nearly equal size.

    A last short run stays with the one before: NumPy would sum a lone draw's series in another order.
    """
    runs = max(len(draws) // RUN, 1)
    parts = min(parts, runs)
    cuts = [RUN * -(-runs * i // parts) for i in range(parts)]
    return [draws[start:stop] for start, stop in pairwise([*cuts, len(draws)])]
