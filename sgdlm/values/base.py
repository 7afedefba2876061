"""What the rest of the program may ask of a store's values.

The SGDLM models *errors*: what is left of each observation after a forecast from its own past. A
`Values` turns observations into errors, and paths of errors back into values. It is never changed in place.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sgdlm.config import Config
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Ahead, Close
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.screening import Screened
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.levels.transforms import PathMap
from sgdlm.model.terms import Term
from sgdlm.values.kinds import Kind


class NaiveForecast(NamedTuple):
    """The seasonal naive forecast, by which scores are scaled."""

    centre: Floats  # (horizon, n)
    error: Floats  # (n,) its mean absolute error so far


class Values(ABC):
    kind: ClassVar[Kind]
    intercept: ClassVar[float]  # the regressor of the SGDLM's level; zero if that would be a second trend
    takes_predictors: ClassVar[bool]  # whether it regresses on them, so that the SGDLM does not
    absorbs_breaks: ClassVar[bool]  # whether it takes up a break, which is then no sign of more noise

    # Starting a store, and adding series.

    @staticmethod
    @abstractmethod
    def training_rows(rows: int) -> int:
        """Return how many of a first input's `rows` to train on, if the user does not say."""

    @classmethod
    @abstractmethod
    def fit(cls, training: Quotes, config: Config) -> tuple[Self, dict[str, Any]]:
        """Return the values before the first training row, and the settings that were chosen on the way."""

    def blank(self) -> Self:
        """Return values of the same form without any series."""
        return self

    def joined(self, other: Self) -> Self:
        """Add the series of `other`."""
        return self

    @abstractmethod
    def moves_needed(self, history: MarketHistory) -> int:
        """Return how many errors other than zero a series needs before it gets forecasts."""

    # A day.

    def check(self, quotes: Quotes, previous: np.datetime64, config: Config) -> None:
        """Refuse rows that cannot follow the close `previous`."""
        return

    def lookahead(self, config: Config) -> Ahead | None:
        """Give the later times whose predictors a row must bring, if any."""
        return None

    @abstractmethod
    def observe(
        self, history: MarketHistory, close: Close, jump_limit: float
    ) -> tuple[Self, MarketHistory, Screened]:
        """Turn a day's observations into errors, have `history` screen those, and learn from the day."""

    @abstractmethod
    def typical_change(self, history: MarketHistory) -> Floats:
        """Return how far each series' observation (n,) usually lies from a naive guess."""

    # Forecasts.

    @abstractmethod
    def target_times(self, history: MarketHistory, count: int, calendar: str | None) -> np.ndarray:
        """Return when the next `count` rows are due. Only a calendar knows of holidays."""

    @abstractmethod
    def closed(self, history: MarketHistory, targets: np.ndarray) -> Flags:
        """Flag the cells (targets, n) where a series' error is forecast to be exactly zero."""

    def inverse(
        self, time: np.datetime64, targets: np.ndarray, members: Integers, sums: Floats
    ) -> PathMap | None:
        """Map the `members`' errors after `time` to values and `sums` (k, m); None if they are the values."""
        return None

    def totals(self, names: list[str]) -> dict[str, Floats]:
        """Give the weights (m,) of the built-in sums that each close forecasts."""
        return {}

    def naive_forecast(self, targets: np.ndarray) -> NaiveForecast | None:
        return None

    @abstractmethod
    def outcomes(
        self, target: np.datetime64, time: np.datetime64, observed: Floats, errors: Floats
    ) -> Floats:
        """Pick what judges a forecast for `target` (m,), from the next row's values and one-day errors."""

    # Scenarios.

    @abstractmethod
    def built_in_sums(self, moving: Flags) -> dict[str, tuple[Floats, Term]]:
        """Give the sums that a scenario can always name, with their weights (m,) and what they add up."""

    @abstractmethod
    def floors(self, members: Integers) -> Floats:
        """Return the least (m,) that each member can add to a portfolio for each unit of weight."""
