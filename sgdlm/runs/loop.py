"""The day loop, which commits its rows as it goes. The SGDLM and the baselines all run through it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sgdlm.errors import NumericalError
from sgdlm.io.memory import MemoryWriter
from sgdlm.io.schema import Row, as_dataset
from sgdlm.io.states import SavedState
from sgdlm.io.writer import StoreWriter
from sgdlm.universe.panel import Close, Panel, day_of

Writer = StoreWriter | MemoryWriter
Progress = Callable[[int, int], None]
S = TypeVar("S")

_COMMIT_DAYS = 64  # the store's chunks are this long
_COMMIT_SECONDS = 60.0
_CHECKPOINT_DAYS = 2 * _COMMIT_DAYS


class Run(ABC, Generic[S]):
    """What the loop needs of a model whose state is an S."""

    variables: Sequence[str]
    attributes: Mapping[str, str]
    replayable: bool  # whether past states are kept, for queries

    @abstractmethod
    def filter(self, state: S, close: Close) -> tuple[S, Row]:
        """The next state, and the day's row so far."""

    @abstractmethod
    def coordinates(self, state: S) -> Mapping[str, Sequence]: ...

    @abstractmethod
    def arrays(self, state: S) -> SavedState: ...

    def completed(
        self, days: Iterable[tuple[S, Row]], stored: S | None
    ) -> Generator[tuple[S, Row], None, None]:
        """Finish the days' rows in order, perhaps filtering ahead. The store ends in `stored`."""
        yield from days


class Changes(NamedTuple):
    """What was done to a store's last state before the new days. No replay of its rows could repeat it."""

    relabelled: bool = False
    unrecorded: bool = False  # it has learnt what no row holds, so the next state is kept too


_NO_CHANGES = Changes()


def advance(
    run: Run[S],
    state: S,
    stored_rows: int,
    panel: Panel,
    writer: Writer,
    progress: Progress | None,
    changes: Changes = _NO_CHANGES,
) -> None:
    """Add the days of `panel` to a store that has `stored_rows` rows and ends in `state`."""
    checkpoints = {0: run.arrays(state)} if run.replayable and not stored_rows else {}
    rows: list[Row] = []
    last_commit = time.monotonic()

    def commit() -> None:
        block = as_dataset(rows, run.variables, run.coordinates(last), run.attributes)
        writer.commit(block, run.arrays(last), checkpoints, relabel=changes.relabelled)

    try:
        with closing(run.completed(_filtered(run, state, panel), state if stored_rows else None)) as days:
            for done, (last, row) in enumerate(days, start=1):
                rows.append(row)
                due = (stored_rows + done) % _CHECKPOINT_DAYS == 0 or (done == 1 and changes.unrecorded)
                if run.replayable and due:
                    checkpoints[stored_rows + done] = run.arrays(last)
                overdue = time.monotonic() - last_commit > _COMMIT_SECONDS
                if (stored_rows + done) % _COMMIT_DAYS == 0 or done == len(panel) or overdue:
                    commit()
                    rows, checkpoints, last_commit = [], {}, time.monotonic()
                if progress:
                    progress(done, len(panel))
    except NumericalError:
        # A rerun would fail on the same day. No store is begun, though: it would fix the failing settings.
        if rows and writer.exists:
            commit()
        raise


def _filtered(run: Run[S], state: S, closes: Iterable[Close]) -> Iterator[tuple[S, Row]]:
    for close in closes:
        with dated(close.time):
            state, row = run.filter(state, close)
        yield state, row


@contextmanager
def dated(close: np.datetime64) -> Iterator[None]:
    try:
        yield
    except NumericalError as error:
        raise NumericalError(f"on {day_of(close)}: {error}") from error
