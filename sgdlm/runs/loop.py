"""The day loop, which commits its rows beside the following days. The SGDLM and the baselines all use it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sgdlm.errors import NumericalError
from sgdlm.forecasts.record import DayRecord
from sgdlm.inputs.panel import Panel
from sgdlm.store.memory import MemoryWriter
from sgdlm.store.schema import as_dataset
from sgdlm.store.states import NO_CHECKPOINTS, ForRevisions, SavedState, is_recent
from sgdlm.store.writer import StoreWriter

Writer = StoreWriter | MemoryWriter
Progress = Callable[[int, int], None]
S = TypeVar("S")

_COMMIT_DAYS = 64  # the store's chunks are this long
# From one commit to the next: at a chunk's end, and elsewhere. A commit costs as much as many quick days.
_LEAST_COMMIT_SECONDS, _MOST_COMMIT_SECONDS = 4.0, 60.0
_CHECKPOINT_DAYS = 2 * _COMMIT_DAYS


class Run(ABC, Generic[S]):
    """What the loop needs of a model whose state is an S."""

    variables: Sequence[str]
    attributes: Mapping[str, str]
    replayable: bool  # whether past states are kept, for queries

    @abstractmethod
    def records(self, state: S, panel: Panel, resumed: bool) -> Generator[tuple[S, DayRecord], None, None]:
        """Yield each day's record with the state after it. If `resumed`, a store ends in `state`."""

    @abstractmethod
    def coordinates(self, state: S) -> Mapping[str, Sequence]: ...

    @abstractmethod
    def arrays(self, state: S) -> SavedState: ...


class Changes(NamedTuple):
    """What was done to a store's last state before the new days. No replay of its rows could repeat it."""

    relabelled: bool = False
    unrecorded: bool = False  # it has learnt what no row holds, so the next state is kept too
    pasts: Mapping[int, SavedState] = NO_CHECKPOINTS  # those observations, by the rows that first need them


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
    with ThreadPoolExecutor(1, thread_name_prefix="sgdlm-writer") as thread:
        commits = _Commits(run, writer, thread, changes)
        if run.replayable and not stored_rows:
            commits.keep(0, state)
        try:
            with closing(run.records(state, panel, resumed=stored_rows > 0)) as days:
                for done, (last, record) in enumerate(days, start=1):
                    commits.add(record)
                    due = (stored_rows + done) % _CHECKPOINT_DAYS == 0 or (done == 1 and changes.unrecorded)
                    if run.replayable and due:
                        commits.keep(stored_rows + done, last)
                    if run.replayable and is_recent(stored_rows + done, stored_rows + len(panel)):
                        commits.keep_for_a_while(stored_rows + done, last)
                    if done == len(panel) or commits.due(stored_rows + done):
                        commits.begin(last)
                    if done == len(panel):
                        commits.wait()  # The last day is reported as done only when all are on disk.
                    if progress:
                        progress(done, len(panel))
        except NumericalError:
            # A rerun would fail on the same day. A few days begin no store: it would fix bad settings.
            commits.wait()
            if commits.records and writer.exists:
                commits.begin(last)
                commits.wait()
            raise


class _Commits(Generic[S]):
    """Gather days, and commit them on another thread. A commit begins only after the one before succeeded."""

    def __init__(self, run: Run[S], writer: Writer, thread: ThreadPoolExecutor, changes: Changes) -> None:
        self._run, self._writer, self._thread = run, writer, thread
        self._relabel, self._pasts = changes.relabelled, changes.pasts
        self._recent: dict[int, SavedState] = {}
        self.records: list[DayRecord] = []
        self._checkpoints: dict[int, SavedState] = {}
        self._saved: tuple[S, SavedState] | None = None
        self._writing: Future[None] | None = None
        self._last_begun = time.monotonic()

    def due(self, rows: int) -> bool:
        """Tell whether to commit at so many rows. A run's first chunk never waits, so a bad disk shows."""
        waited = time.monotonic() - self._last_begun
        if rows % _COMMIT_DAYS:
            return waited >= _MOST_COMMIT_SECONDS
        return not self._writing or waited >= _LEAST_COMMIT_SECONDS

    def add(self, record: DayRecord) -> None:
        """Add a day to the next commit, or raise the error of one that has failed."""
        if self._writing and self._writing.done():
            self.wait()
        self.records.append(record)

    def keep(self, rows: int, state: S) -> None:
        """Have the next commit keep this state for good, as the one that follows so many rows."""
        self._checkpoints[rows] = self._arrays(state)

    def keep_for_a_while(self, rows: int, state: S) -> None:
        self._recent[rows] = self._arrays(state)

    def begin(self, state: S) -> None:
        """Start to commit the gathered days, which end in `state`."""
        self.wait()
        # Both the block and the states are copies, so later days cannot change what is being written.
        run = self._run
        block = as_dataset(self.records, run.variables, run.coordinates(state), run.attributes)
        saved = self._arrays(state), self._checkpoints, ForRevisions(self._recent, self._pasts)
        self._writing = self._thread.submit(self._writer.commit, block, *saved, relabel=self._relabel)
        self._recent, self._pasts = {}, {}
        self.records, self._checkpoints, self._saved, self._last_begun = [], {}, None, time.monotonic()

    def wait(self) -> None:
        """Return once all that was begun is on disk, or raise its error."""
        if self._writing:
            self._writing.result()

    def _arrays(self, state: S) -> SavedState:
        """Copy the state's arrays, but only once if it is both a checkpoint and the commit's last."""
        if not self._saved or self._saved[0] is not state:
            self._saved = (
                state,
                {key: np.array(each, order="C") for key, each in self._run.arrays(state).items()},
            )
        return self._saved[1]
