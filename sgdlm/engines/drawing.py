"""The engines that runs and queries use: they summarise their forecast draws where those are made."""

import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from sgdlm.engines.abandoning import unless_abandoned
from sgdlm.engines.base import Engine
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample

Result = TypeVar("Result")
Analysis = Callable[[Sample], Result]  # It may be pickled and sent to a worker.
# Begins a request, as one of at most so many at once. What it returns gives the result, or raises the error.
Begin = Callable[[Request, Analysis[Result], int], Callable[[], Result]]

MOST_DAYS_AT_ONCE = 512


class DrawingEngine(Engine):
    description: str

    @abstractmethod
    def analyse(self, request: Request, analysis: Analysis[Result], days: int = 1) -> Result:
        """Apply `analysis` to the request's sample. `days` is how many such requests a run makes in all."""

    def days_at_once(self, request: Request, days: int) -> int:
        """Count the requests like this that keep the engine busy. With zero, the caller waits for each."""
        return 1

    @contextmanager
    def analyses(self, days: int) -> Iterator[Begin]:
        """Let the caller go on while requests are analysed. Leaving abandons those that are not done."""
        abandoned, begun = threading.Event(), deque[Future]()

        def begin(request: Request, analysis: Analysis[Result], at_once: int) -> Callable[[], Result]:
            while len(begun) >= max(at_once, 1):
                begun.popleft().exception()  # Waits. A failure is raised in its turn.
            begun.append(threads.submit(unless_abandoned, abandoned, self.analyse, request, analysis, days))
            return begun[-1].result

        with ThreadPoolExecutor(MOST_DAYS_AT_ONCE) as threads:
            try:
                yield begin
            finally:
                abandoned.set()


class LocalEngine(DrawingEngine):
    """An engine that draws on a device of this process."""

    overlaps = False  # whether the device itself puts an update before the forecasts that it is running

    @abstractmethod
    def sample(self, request: Request) -> Sample: ...

    def analyse(self, request: Request, analysis: Analysis[Result], days: int = 1) -> Result:
        return analysis(self.sample(request))
