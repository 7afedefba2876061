"""What may be asked of a sample. Each batch answers for its own draws, and any two answers pool exactly."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sgdlm.engines.samples.batch import Batch
from sgdlm.engines.samples.request import View
from sgdlm.model.arrays import Flags, Floats, Integers, Singles

_PILOT_DRAWS = 64


class Brackets(NamedTuple):
    """Disjoint intervals low ≤ value < high of a view's rows, ordered by row and then by value."""

    row: Integers
    low: np.ndarray
    high: np.ndarray

    def starts(self, rows: int) -> Integers:
        """Where each row's brackets begin, and where the last end."""
        return np.searchsorted(self.row, np.arange(rows + 1))

    def edges(self, bins: int, by_value: bool) -> np.ndarray:
        """(brackets, bins + 1), evenly spaced by value, or else by the number of floats between them.

        The first suits a smooth density. The second is sure to close in, also on ties and infinities.
        """
        low, high = self.low[:, None], self.high[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            edges = low + (high - low) * np.linspace(0, 1, bins + 1, dtype=low.dtype)
        odd = ~np.isfinite(edges[:, -1]) if by_value else np.ones(len(edges), bool)
        first, last = _ordinal(low[odd]), _ordinal(high[odd])
        step = np.maximum(last // bins - first // bins, 1)
        edges[odd] = _from_ordinal(np.minimum(first + step * np.arange(bins + 1), last), low.dtype)
        edges[:, -1:] = high
        return np.minimum(edges, high)


def hold_one_value(low: np.ndarray, high: np.ndarray) -> Flags:
    return _ordinal(low) + 1 >= _ordinal(high)


def _ordinal(values: np.ndarray) -> Integers:
    """Number the floats in their order."""
    size = np.abs(values).view(f"i{values.itemsize}").astype(np.int64)
    return np.where(values < 0, -size, size)


def _from_ordinal(ordinals: Integers, dtype: np.dtype) -> np.ndarray:
    size = np.abs(ordinals).astype(f"i{dtype.itemsize}").view(dtype)
    return np.where(ordinals < 0, -size, size)


class Question(ABC):
    """`Batch` says what the arguments and answers are. Sums of floats come as `exact_parts`."""

    needs_all: ClassVar[bool] = True  # or any one batch's answer will do

    @abstractmethod
    def answer(self, batch: Batch) -> Any: ...

    @staticmethod
    def pool(first: Any, second: Any) -> Any:
        return first + second


def _narrow(counts: Integers) -> np.ndarray:
    """Convert counts to the smallest type that holds them, to spare the network."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


@dataclass(frozen=True, eq=False)
class RoughQuartiles(Question):
    """Asks for rough quartiles (2, rows), only to aim the first histogram."""

    view: View
    needs_all = False

    def answer(self, batch: Batch) -> np.ndarray:
        ordered = np.sort(batch.first_draws(self.view, _PILOT_DRAWS))
        quarter = ordered.shape[1] // 4
        return ordered[:, [quarter, -1 - quarter]].T.copy()

    @staticmethod
    def pool(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first


@dataclass(frozen=True, eq=False)
class Histogram(Question):
    """Asks for the counts (brackets, bins) of the draws in each bracket's bins."""

    view: View
    rows: int
    brackets: Brackets
    bins: int
    by_value: bool = True
    open_ends: bool = False  # the outer bins reach to infinity

    def edges(self, brackets: slice = slice(None)) -> np.ndarray:
        edges = Brackets(*(field[brackets] for field in self.brackets)).edges(self.bins, self.by_value)
        if self.open_ends:
            edges[:, 0], edges[:, -1] = -np.inf, np.inf
        return edges

    def answer(self, batch: Batch) -> np.ndarray:
        starts = self.brackets.starts(self.rows) * (self.bins + 1)
        below = batch.count_below(self.view, starts, self.edges().ravel())
        return _narrow(np.diff(below.reshape(-1, self.bins + 1)))

    @staticmethod
    def pool(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return _narrow(np.add(first, second, dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Members(Question):
    """The rows and values of the draws within the brackets."""

    view: View
    rows: int
    brackets: Brackets

    def answer(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        edges = np.column_stack([self.brackets.low, self.brackets.high]).ravel()
        rows, values = batch.pick(self.view, 2 * self.brackets.starts(self.rows), edges)
        return _narrow(rows), values

    @staticmethod
    def pool(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(map(np.concatenate, zip(first, second, strict=True)))


@dataclass(frozen=True, eq=False)
class ClippedSums(Question):
    view: View
    low: Singles
    high: Singles

    def answer(self, batch: Batch) -> Floats:
        return batch.clipped_sums(self.view, self.low, self.high)


@dataclass(frozen=True, eq=False)
class OutcomeRanks(Question):
    outcome: Singles
    summed: Flags

    def answer(self, batch: Batch) -> Integers:
        return batch.count_outcomes(self.outcome, self.summed)


@dataclass(frozen=True, eq=False)
class Runaways(Question):
    centre: Singles
    reach: Singles

    def answer(self, batch: Batch) -> Integers:
        return batch.count_runaways(self.centre, self.reach)


@dataclass(frozen=True, eq=False)
class WindowSums(Question):
    bounds: Floats
    windows: Floats

    def answer(self, batch: Batch) -> Floats:
        return batch.window_sums(self.bounds, self.windows)


@dataclass(frozen=True, eq=False)
class Products(Question):
    low: Singles
    high: Singles

    def answer(self, batch: Batch) -> Integers:
        return batch.products(self.low, self.high)
