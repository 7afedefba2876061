"""All that is known of one day when it goes into a store. `store/schema.py` maps the fields to variables.

Arrays by series cover the n series known on that day. A part or a field that is None is stored as missing.
"""

from collections.abc import Set
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sgdlm.filter.record import Fit, Observed
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.model.arrays import Floats, Integers, Singles

if TYPE_CHECKING:
    from sgdlm.values.base import NaiveForecast


class Marginals(NamedTuple):
    """The forecast of each row of a table of draws. Where draws overflowed, `sd` is NaN."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray  # (..., PROBABILITIES)

    def reshape(self, *shape: int) -> "Marginals":
        return Marginals(
            self.mean.reshape(shape),
            self.sd.reshape(shape),
            self.quantiles.reshape(*shape, len(PROBABILITIES)),
        )

    def at(self, index: tuple[int | slice, ...]) -> "Marginals":
        return Marginals(*(values[index] for values in self))


class ValueAtRisk(NamedTuple):
    next_day: Floats  # (portfolios, PROBABILITIES)
    held: Floats | None = None  # (portfolios, periods, PROBABILITIES)
    market_held: Floats | None = None  # (periods, PROBABILITIES)


class Forecast(NamedTuple):
    """Issued at the day's close, for the horizons that hold."""

    series: Marginals  # (horizon, n)
    min_variance_weights: Floats | None = None  # (n,)
    cumulative_quantiles: Singles | None = None  # (horizon, n, PROBABILITIES)
    value_at_risk: ValueAtRisk | None = None
    sums: Marginals | None = None  # (horizon, sums)
    member_count: int | None = None
    naive: "NaiveForecast | None" = None


class Scores(NamedTuple):
    """Where the day fell in the previous close's forecast."""

    pit: Floats  # (n,)
    market_pit: float
    portfolio_returns: Floats | None = None  # (portfolios,)


class HoldingReturns(NamedTuple):
    """Over the holding periods that end on the day."""

    portfolios: Floats  # (portfolios, periods)
    market: Floats  # (periods,)
    rows: Integers  # (portfolios, periods) back to the close whose figure was for it; zero if none ends
    market_rows: Integers  # (periods,)


class Notes(NamedTuple):
    """What becomes a warning at the end of the run, and is not stored."""

    splits: tuple[str, ...] = ()  # moves that fit one, in words
    trouble: str = ""  # with the recoupling
    cash: Set[str] = frozenset()  # holdings without a forecast or a return
    withheld: Set[str] = frozenset()  # portfolios that have too much in suspended holdings
    suspended: Set[str] = frozenset()  # those holdings
    unsummed: Set[str] = frozenset()  # series without a forecast, whose named sums then have none
    untotalled: Set[str] = frozenset()  # listed series that the total leaves out
    longest_horizon: int | None = None  # if later ones are withheld


class DayRecord(NamedTuple):
    time: np.datetime64
    observed: Observed
    log_score: float
    scored_count: int  # of the series in that score
    fit: Fit | None = None  # None for a baseline
    target_times: np.ndarray | None = None  # (horizon,)
    forecast: Forecast | None = None
    scores: Scores | None = None
    holding_returns: HoldingReturns | None = None
    notes: Notes = Notes()
