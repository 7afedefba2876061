"""A request's draws, wherever they lie."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from sgdlm.engines.abandoning import stop_if_abandoned
from sgdlm.engines.samples.batch import Batch
from sgdlm.engines.samples.questions import Question
from sgdlm.engines.samples.request import HeldPortfolios, View
from sgdlm.engines.samples.selection import select
from sgdlm.model.arrays import Integers


class Sample(ABC):
    def __init__(self, shape: tuple[int, int, int], books: HeldPortfolios) -> None:
        self.horizon, self.series, self.count = shape
        self.books = books

    @abstractmethod
    def ask(self, question: Question) -> Any:
        """Answer a question for all the draws."""

    def order_statistics(self, view: View, ranks: Integers) -> np.ndarray:
        """(rows, ranks) values at those ascending ranks, from 0. A row with NaN or +∞ may give anything."""
        return select(self.ask, view, self.count, ranks)


class BatchedSample(Sample):
    """A sample on one device. What it has no room to keep is drawn again for each question."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        books: HeldPortfolios,
        batches: Sequence[Batch],
        keep_paths: bool,
        keep_returns: bool,
    ) -> None:
        super().__init__(shape, books)
        self._batches, self._keep_paths, self._keep_returns = batches, keep_paths, keep_returns

    def ask(self, question: Question) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):  # The answers show which paths overflowed.
            return reduce(question.pool, self._answers(question))

    def _answers(self, question: Question) -> Iterator[Any]:
        if not question.needs_all:  # The next question begins with this batch, so it stays.
            yield question.answer(self._batches[0])
            return
        for batch in self._batches:
            stop_if_abandoned()
            yield question.answer(batch)
            batch.release(paths=not self._keep_paths, returns=not self._keep_returns)
