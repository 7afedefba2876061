"""Levels, such as sales. Each series has its own trend and seasons, whose errors the SGDLM models."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.config import LEVEL_SETTINGS, Config
from sgdlm.errors import InputError
from sgdlm.inputs.history import SLOW_PATIENCE, MarketHistory
from sgdlm.inputs.panel import Ahead, Close, Panel
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.screening import Screened
from sgdlm.inputs.spacing import Clock
from sgdlm.inputs.status import Status
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.levels.transforms import POWERS, PathMap
from sgdlm.model.terms import Term
from sgdlm.values.base import NaiveForecast, Values
from sgdlm.values.kinds import LEVELS, MARKET, TOTAL
from sgdlm.values.level_fitting import check_rows, check_transform, fit_levels, level_choices
from sgdlm.values.level_model import LevelModel

_TRAINING_SHARE = 0.8  # Seasons and discounts are chosen on those rows, and need many.
_BELIEVED_OF_A_JUMP = 3.0  # deviations: a bad print fades, and a new peak is learnt in the end


@dataclass(frozen=True, eq=False)
class Levels(Values):
    model: LevelModel
    kind, intercept, takes_predictors, absorbs_breaks = LEVELS, 0.0, True, True

    @staticmethod
    def training_rows(rows: int) -> int:
        return max(int(_TRAINING_SHARE * rows), min(MIN_TRAINING_DAYS, rows - 1))

    @classmethod
    def fit(cls, training: Quotes, config: Config) -> tuple[Self, dict[str, Any]]:
        clock = Clock.of(training.observed["time"].values)
        choices = level_choices(training, training.observed["time"].values, clock, config)
        panel = Panel.of(training, (), config.predictors, _lookahead(clock, config))
        with threadpool_limits(1):
            model = fit_levels(panel, clock, choices, len(panel.predictor_names) // (1 + config.horizon))
        return cls(model), {name: getattr(choices, name) for name in LEVEL_SETTINGS}

    def blank(self) -> Self:
        return replace(self, model=self.model.newcomers(0))

    def joined(self, other: Self) -> Self:
        return replace(self, model=self.model.joined(other.model))

    def moves_needed(self, history: MarketHistory) -> int:
        return SLOW_PATIENCE.moves_needed  # A series has waited for its seasons already.

    def check(self, quotes: Quotes, previous: np.datetime64, config: Config) -> None:
        check_rows(np.append(previous, quotes.observed["time"].values), self.model.clock)
        check_transform(quotes, config.transform)

    def lookahead(self, config: Config) -> Ahead:
        return _lookahead(self.model.clock, config)

    def observe(
        self, history: MarketHistory, close: Close, jump_limit: float
    ) -> tuple[Self, MarketHistory, Screened]:
        previous, model, count = history.with_series(close.series), self.model, len(close.series)
        # The training data's series have their models before their first values, so there may be more.
        if (lacking := count - len(model.own.seen)) > 0:
            model = model.joined(model.newcomers(lacking))
        found = model.forecast_errors(previous.time, close.time, close.observed, close.predictors)
        # A declared step is the level's, and says nothing of the noise.
        broken = close.marks & Status.BREAK.value != 0
        errors = np.where(broken, np.nan, found.errors[:count])
        history, screened = previous.after(
            close._replace(observed=errors, predictors=previous.predictors), jump_limit
        )

        later = (0, len(found.errors) - count)
        sizes, jumps = np.pad(previous.recent.sizes_of(errors), later), np.pad(history.recent.size, later)
        trust = np.divide(_BELIEVED_OF_A_JUMP, jumps, out=np.ones_like(jumps), where=jumps > jump_limit)
        model = found.prior.after(close.time, found, sizes, trust, np.pad(broken, later))
        # Nor does a step that is found, though the forecast that missed it is scored.
        steps = found.confirms_step(sizes)[:count]
        history.returns[-1, steps] = np.nan
        screened = screened._replace(splits={}, log_slopes=found.log_slopes[:count], steps=steps)
        return replace(self, model=model), history, screened

    def typical_change(self, history: MarketHistory) -> Floats:
        return np.nan_to_num(self.model.naive_error)

    def target_times(self, history: MarketHistory, count: int, calendar: str | None) -> np.ndarray:
        return self.model.clock.following(history.time, count, calendar)

    def closed(self, history: MarketHistory, targets: np.ndarray) -> Flags:
        return np.zeros((len(targets), len(history.series)), dtype=bool)

    def inverse(self, time: np.datetime64, targets: np.ndarray, members: Integers, sums: Floats) -> PathMap:
        known = self.model.known
        if np.isnat(targets).any():
            raise InputError(
                f"horizon {len(targets)} reaches beyond the last date that is known. Ask for less."
            )
        if known.size and len(targets) >= known.shape[1]:
            raise InputError(
                f"the store keeps its predictors for {known.shape[1] - 1} rows ahead. Ask for that "
                "horizon or less, or run into a new store with a longer one."
            )
        return self.model.paths(time, targets, members, sums)

    def totals(self, names: list[str]) -> dict[str, Floats]:
        return {TOTAL: np.ones(len(names))}

    def naive_forecast(self, targets: np.ndarray) -> NaiveForecast:
        return NaiveForecast(self.model.naive_forecasts(targets), self.model.naive_error)

    def outcomes(
        self, target: np.datetime64, time: np.datetime64, observed: Floats, errors: Floats
    ) -> Floats:
        came, due = self.model.clock.rows(np.append(time, target))
        return observed if came == due else np.nan * observed

    def built_in_sums(self, moving: Flags) -> dict[str, tuple[Floats, Term]]:
        ones = np.ones(len(moving))
        return {MARKET: (ones / len(ones), Term.VALUE), TOTAL: (ones, Term.VALUE)}

    def floors(self, members: Integers) -> Floats:
        return np.where(self.model.own.power[members] == POWERS["none"], -np.inf, 0)


def _lookahead(clock: Clock, config: Config) -> Ahead:
    return partial(clock.following, count=config.horizon, calendar=config.calendar)
