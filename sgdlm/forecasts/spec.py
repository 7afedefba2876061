"""What to forecast at each close, with no value left open."""

from dataclasses import dataclass

import numpy as np

from sgdlm.inputs.portfolios import Portfolios


@dataclass(frozen=True)
class ForecastSpec:
    first_close: np.datetime64  # Earlier ones are only filtered.
    horizon: int
    draws: int
    min_variance: bool  # whether the portfolio of least variance is kept
    portfolios: Portfolios  # that are bought and held, for their value at risk
    holding_periods: tuple[int, ...]  # beyond one day
    sums: Portfolios  # weighted sums of the values, which are forecast as the series are
