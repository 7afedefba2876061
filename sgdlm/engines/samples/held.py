"""The draws that a batch holds between questions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

Paths = TypeVar("Paths")
Returns = TypeVar("Returns")


class HeldDraws(ABC, Generic[Paths, Returns]):
    """Paths and the books' returns, on any device. Each is made when needed, and kept until released."""

    def __init__(self, draw: Callable[[], Paths]) -> None:
        self._draw = draw
        # Not cached_property: before Python 3.12 all instances share its lock, which `give_way` would hold.
        self._paths: Paths | None = None
        self._returns: Returns | None = None

    def paths(self) -> Paths:
        """(horizon, m, draws)."""
        if self._paths is None:
            self._paths = self._draw()
        return self._paths

    def returns(self) -> Returns:
        """(books × periods, draws)."""
        if self._returns is None:
            self._returns = self._make_returns()
        return self._returns

    def release(self, paths: bool, returns: bool) -> None:
        if paths:
            self._paths = None
        if returns:
            self._returns = None

    @abstractmethod
    def _make_returns(self) -> Returns: ...
