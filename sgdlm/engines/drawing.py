"""The engines that runs and queries use: they summarise their forecast draws where those are made."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

from sgdlm.engines.base import Engine
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample

Result = TypeVar("Result")
Analysis = Callable[[Sample], Result]  # It may be pickled and sent to a worker.


class DrawingEngine(Engine):
    description: str

    @abstractmethod
    def analyse(self, request: Request, analysis: Analysis[Result], days: int = 1) -> Result:
        """Apply `analysis` to the request's sample. `days` is how many such requests a run makes in all."""

    def days_at_once(self, request: Request, days: int) -> int:
        """How many requests like this, each from its own thread, keep the engine busy. With zero, the caller
        does nothing else meanwhile."""
        return 1


class LocalEngine(DrawingEngine):
    """An engine that draws on a device of this process."""

    overlaps = False  # whether the device itself puts an update before the forecasts that it is running

    @abstractmethod
    def sample(self, request: Request) -> Sample: ...

    def analyse(self, request: Request, analysis: Analysis[Result], days: int = 1) -> Result:
        return analysis(self.sample(request))
