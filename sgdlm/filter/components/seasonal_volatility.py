"""A series' own volatility comes back by the calendar, as a firm's does when it reports each quarter.

Its noise variance is multiplied by one plus its past surprises, each weighted by its lag in calendar days.
The weights are the surprises' autocorrelations over all series, as far as they are beyond chance. So a
market without such dates has none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Ahead, Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats, Singles
from sgdlm.model.constants import Constants
from sgdlm.model.shocks import Shocks

_LAGS = (91 * np.arange(1, 9)[:, None] + np.arange(-10, 11)).ravel()  # about whole quarters, up to two years
_SPAN = int(_LAGS.max())
_CLEAR = 1.0  # the mean square of the lags' positive scores; twice what chance gives
_DAY = np.timedelta64(1, "D")


class Surprises(NamedTuple):
    time: np.datetime64  # of the latest
    past: Singles  # (calendar days, m) the latest first, less each day's mean; zero where there was none
    products: Floats  # (lags,) discounted sums over series and days
    squares: Floats  # (lags,) of the earlier surprise of each pair
    noise: Floats  # (lags,) the variance that chance gives the products


@dataclass(frozen=True)
class SeasonalVolatility(Component):
    constants: Constants
    part = Surprises

    def start(self, state: State, spec: Spec) -> State:
        past = np.zeros((_SPAN, len(state.layout.members)), np.float32)
        return state.with_part(Surprises(np.datetime64("NaT", "ns"), past, *np.zeros((3, len(_LAGS)))))

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        part, constants = state.part(Surprises), self.constants
        scores = part.products / np.sqrt(np.maximum(part.noise, 1))
        if not len(ahead.times) or np.mean(np.maximum(scores, 0) ** 2) < _CLEAR:
            return shocks
        shown = 1 - constants.season_evidence / np.maximum(scores, constants.season_evidence)
        weights = constants.season_gain * shown * part.products / np.maximum(part.squares, 1)
        season = np.ones((len(ahead.times), part.past.shape[1]))
        for row, days in zip(season, (ahead.times - part.time) // _DAY, strict=True):
            known = (days <= _LAGS) & (weights > 0) & (days > 0)
            row += weights[known] @ part.past[_LAGS[known] - days]
        return shocks._replace(season=np.maximum(season, constants.least_season))

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        part, constants, outcome = tomorrow.part(Surprises), self.constants, forecast.outcome
        days = _SPAN if np.isnat(part.time) else min(int((outcome.time - part.time) // _DAY), _SPAN)
        if days < 1 or not outcome.usable.any():
            return tomorrow
        squares = forecast.errors.precision * forecast.errors.squares * forecast.shocks.first_season
        surprises = squares / (1 + squares / constants.season_surprise) * outcome.usable
        today = ((surprises / max(surprises[outcome.usable].mean(), 1e-9) - 1) * outcome.usable).astype(
            np.float32
        )
        past = np.zeros_like(part.past)
        past[0], past[days:] = today, part.past[: _SPAN - days]
        earlier = part.past[np.maximum(_LAGS - days, 0)] * (days <= _LAGS)[:, None]
        kept, earlier_squares = constants.season_memory, earlier**2
        sums = (
            kept * part.products + earlier @ today,
            kept * part.squares + earlier_squares.sum(axis=1),
            kept**2 * part.noise + earlier_squares @ today**2,
        )
        return tomorrow.with_part(Surprises(outcome.time, past, *sums))

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        if np.array_equal(before.layout.members, after.layout.members):
            return after
        (source, stays), part = before.layout.rows_of(after.layout.members), after.part(Surprises)
        return after.with_part(part._replace(past=part.past.take(source, axis=1) * stays))
