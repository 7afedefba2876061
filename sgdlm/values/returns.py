"""Log-returns. A price is forecast by a random walk in logs, so the errors are the returns themselves."""

from typing import Any, Self

import numpy as np

from sgdlm.config import LEVEL_SETTINGS, Config
from sgdlm.errors import InputError
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Close
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.screening import Screened
from sgdlm.inputs.spacing import Clock
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.terms import Term
from sgdlm.values.base import Values
from sgdlm.values.kinds import MARKET, RETURNS

_TRAINING_DAYS = 250


class Returns(Values):
    kind, intercept, takes_predictors, absorbs_breaks = RETURNS, 1.0, False, False

    @staticmethod
    def training_rows(rows: int) -> int:
        return _TRAINING_DAYS if rows > _TRAINING_DAYS else rows // 2

    @classmethod
    def fit(cls, training: Quotes, config: Config) -> tuple[Self, dict[str, Any]]:
        if given := [name for name in sorted(LEVEL_SETTINGS) if getattr(config, name) is not None]:
            raise InputError(f"{given[0]} is a setting for levels. Pass --values levels, or leave it out.")
        return cls(), {}

    def moves_needed(self, history: MarketHistory) -> int:
        return history.patience.moves_needed

    def observe(
        self, history: MarketHistory, close: Close, jump_limit: float
    ) -> tuple[Self, MarketHistory, Screened]:
        return self, *history.after(close, jump_limit)

    def typical_change(self, history: MarketHistory) -> Floats:
        return np.sqrt(history.recent.variance)

    def target_times(self, history: MarketHistory, count: int, calendar: str | None) -> np.ndarray:
        return Clock(history.spacing, history.week, history.time).following(history.time, count, calendar)

    def closed(self, history: MarketHistory, targets: np.ndarray) -> Flags:
        return ~history.open_on(targets)

    def outcomes(
        self, target: np.datetime64, time: np.datetime64, observed: Floats, errors: Floats
    ) -> Floats:
        return errors

    def built_in_sums(self, moving: Flags) -> dict[str, tuple[Floats, Term]]:
        return {MARKET: (moving / max(moving.sum(), 1), Term.LOG_RETURN)}

    def floors(self, members: Integers) -> Floats:
        return np.full(len(members), -1.0)
