"""Exact order statistics of draws that are never in one place.

Counts in bins tell which bin holds each wanted rank. Those bins are divided and counted again until few draws
are left in them, and only these are fetched.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sgdlm.engines.samples.questions import (
    Brackets,
    Histogram,
    Members,
    Question,
    RoughQuartiles,
    hold_one_value,
)
from sgdlm.engines.samples.request import View
from sgdlm.model.arrays import Flags, Integers

Ask = Callable[[Question], Any]

_FEW = 16  # draws in the average bracket: fetching them costs as much as counting again
_FIRST_BINS, _LATER_BINS = 512, 128  # at most
_SPAN = 5  # quartile ranges that the first histogram reaches beyond the quartiles
_ROUNDS_BY_VALUE = 3
_BINS_AT_ONCE = 2**15


@dataclass
class _Search:
    """For each row's each rank, the bracket known to hold it."""

    row: Integers
    low: np.ndarray  # NaN where the rank lies among draws that are NaN or +∞
    high: np.ndarray
    rank: Integers  # among the draws inside
    inside: Integers

    @property
    def unsettled(self) -> Flags:
        return ~np.isnan(self.low) & ~hold_one_value(self.low, self.high)

    def brackets(self, chosen: Flags) -> tuple[Brackets, Integers, Integers]:
        """Return the chosen ranks' distinct brackets, the draws in each, and which one each rank has."""
        row, low = self.row[chosen], self.low[chosen]
        new = np.append(True, (row[1:] != row[:-1]) | (low[1:] != low[:-1]))
        unique = Brackets(row[new].astype(np.int32), low[new], self.high[chosen][new])
        return unique, self.inside[chosen][new], np.cumsum(new) - 1

    def narrow(self, chosen: Flags, which: Integers, question: Histogram, counts: Integers) -> None:
        """Narrow each rank's bracket to one bin, a few brackets at a time to bound the client's memory."""
        places, step = np.flatnonzero(chosen), _BINS_AT_ONCE // question.bins
        for first in range(0, len(counts), step):
            some, ranks = slice(first, first + step), slice(*np.searchsorted(which, [first, first + step]))
            self._narrow(places[ranks], which[ranks] - first, question.edges(some), counts[some])

    def _narrow(self, chosen: Integers, which: Integers, edges: np.ndarray, counts: Integers) -> None:
        bins, flat = counts.shape[1], counts.ravel()
        before = np.append(0, np.cumsum(flat, dtype=np.int64))
        place = before[which * bins] + self.rank[chosen]
        found = np.searchsorted(before, place, side="right") - 1
        beyond = found >= (which + 1) * bins
        found = np.minimum(found, (which + 1) * bins - 1)
        self.low[chosen] = np.where(beyond, np.nan, edges[which, found % bins])
        self.high[chosen] = edges[which, found % bins + 1]
        self.rank[chosen], self.inside[chosen] = place - before[found], flat[found]


def select(ask: Ask, view: View, count: int, ranks: Integers) -> np.ndarray:
    """(rows, ranks) values at those ascending ranks, from 0, among `count` draws."""
    search, rows = _first_search(ask, view, count, ranks)
    rounds = 1
    while (unsettled := search.unsettled).any():
        brackets, inside, which = search.brackets(unsettled)
        if inside.mean() <= _FEW:
            row, values = ask(Members(view, rows, brackets))
            places = (np.cumsum(inside) - inside)[which] + search.rank[unsettled]
            search.low[unsettled] = values[np.lexsort((values, row))][places]
            break
        crowded = unsettled & (search.inside > _FEW // 2)
        brackets, inside, which = search.brackets(crowded)
        bins = min(int(2 * inside.mean() / _FEW) + 1, _LATER_BINS)
        question = Histogram(view, rows, brackets, bins, by_value=rounds < _ROUNDS_BY_VALUE)
        search.narrow(crowded, which, question, ask(question))
        rounds += 1
    return search.low.reshape(rows, len(ranks))


def _first_search(ask: Ask, view: View, count: int, ranks: Integers) -> tuple[_Search, int]:
    lower, upper = ask(RoughQuartiles(view))
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.array([lower - _SPAN * (upper - lower), upper + _SPAN * (upper - lower)])
    ends[:, ~np.isfinite(ends).all(axis=0)] = 0
    rows, bins = len(lower), min(count // (2 * _FEW) + 4, _FIRST_BINS)
    question = Histogram(view, rows, Brackets(np.arange(rows), *ends), bins, open_ends=True)
    row = np.repeat(np.arange(rows), len(ranks))
    low, high = np.empty((2, len(row)), view.dtype)
    search = _Search(row, low, high, np.tile(ranks, rows), np.full(len(row), count))
    search.narrow(np.ones(len(row), bool), row, question, ask(question))
    return search, rows
