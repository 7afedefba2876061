"""Screen days that come before a series' first forecast: the training data, or a newcomer's past."""

from typing import NamedTuple

import numpy as np

from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.spacing import Spacing
from sgdlm.model.arrays import Floats, Integers
from sgdlm.values.base import Values


class PastDays(NamedTuple):
    values: Values  # after the last of them
    history: MarketHistory
    errors: Floats  # (days, n)
    usable: Floats  # (days, n) as one-day errors, and NaN where they are not fit to learn from

    def initial_members(self) -> Integers:
        return self.history.initial_members(len(self.errors), self.values.moves_needed(self.history))


def screen_days(values: Values, days: Panel, jump_limit: float, spacing: Spacing | None = None) -> PastDays:
    """Start a history on `days`, whose own spacing serves unless one is given."""
    predictors = 0 if values.takes_predictors else len(days.predictor_names)
    history = MarketHistory.blank(predictors, spacing or Spacing.of(days.times))
    errors, usable = np.full((2, len(days), days.listed.max(initial=0)), np.nan)
    for day, close in enumerate(days):
        values, history, screened = values.observe(
            history._replace(returns=history.returns[:0]), close, jump_limit
        )
        errors[day, : len(close.series)] = screened.returns
        usable[day, : len(close.series)] = np.where(history.usable, history.recent.returns[-1], np.nan)
    history = history._replace(returns=usable[-history.rows_kept :].astype(np.float32))
    return PastDays(values, history, errors, usable)
