"""How far forecast paths hold before they run wild.

Coefficients and volatilities wander along a path, until a few paths dwarf the rest and set every moment.
Growth alone does not show it, as lags, trends and a volatility that reverts upward all widen healthy paths.
Nor do heavy tails, which the first day may have too. So draws are measured against their *ordinary
deviation*: the larger of what their middle half implies and the first day's deviation by the root of time.

A day is judged from the paths up to that day only. A longer horizon extends the same paths, so asking for the
longest that holds always succeeds.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.analysis.risk import held_returns
from sgdlm.analysis.summaries import summarise
from sgdlm.errors import NumericalError
from sgdlm.io.schema import PROBABILITIES
from sgdlm.model.arrays import Floats, Integers, Singles

# Both in ordinary deviations: the largest deviation that is believed, and the distance of a runaway.
_INFLATION = 2.5
_RUNAWAY = 25.0
_RUNAWAY_SHARE = 0.01  # Clipping starts from the 1% quantiles, so it cannot contain more.
_FEW_DRAWS = 200  # With fewer, the largest draw sets the clipping bounds, and is not clipped itself.
_QUARTILES = [PROBABILITIES.index(probability) for probability in (0.25, 0.5, 0.75)]
_NORMAL_QUARTILE_RANGE = 1.349
_ROUNDING = 1e-5  # of a float32 sum of many days, relative to its size


class _Spread(NamedTuple):
    """Of each row of draws."""

    median: Singles
    sd: Singles  # clipped, as reported
    middle: Singles  # the deviation of a normal with the same quartiles


def longest_horizon(paths: Singles, threads: int = 1) -> int:
    """How many days of the log-returns (horizon, m, draws) hold, for every series and their average."""
    if len(paths) == 1:
        return 1
    _, series, draws = paths.shape
    # Among hundreds of series and few draws, honest heavy tails inflate some deviation by chance.
    limit = np.append(np.full(series, _INFLATION * (1 + _FEW_DRAWS / draws)), _INFLATION)
    daily_limit = limit.max() * (2 if draws < _FEW_DRAWS else 1)
    expected = _RUNAWAY_SHARE * draws
    most_runaways = expected + 2 * np.sqrt(expected)
    days = 1
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            total = _with_average(paths[0])
            first = _spread(total, threads).sd
            for days, step in enumerate(paths[1:], start=2):
                today = _with_average(step)
                total += today
                if not np.isfinite(total).all():
                    return days - 1
                daily, summed = _spread(today, threads), _spread(total, threads)
                ordinary = _ordinary(summed, first * days**0.5, days)
                far = abs(total - summed.median[:, None]) > _RUNAWAY * ordinary[:, None]
                if (
                    (summed.sd > limit * ordinary).any()
                    or (daily.sd > daily_limit * _ordinary(daily, first, days)).any()
                    or far.any(axis=0).sum() > most_runaways
                ):
                    return days - 1
    except NumericalError:
        return max(days - 1, 1)
    return len(paths)


def longest_holding(paths: Singles, weights: Floats) -> int:
    """The same for one portfolio, on paths that hold. Compounding can blow up what is tame in logs."""
    days = np.arange(1, len(paths) + 1)
    spread = _spread(held_returns(paths, weights, days.tolist()), 1)
    tame = spread.sd <= _INFLATION * _ordinary(spread, spread.sd[0] * np.sqrt(days), days)
    return int(np.logical_and.accumulate(tame).sum())


def _with_average(step: Singles) -> Singles:
    return np.vstack([step, step.mean(axis=0)])


def _spread(draws: Floats | Singles, threads: int) -> _Spread:
    summaries = summarise(np.asarray(draws, np.float32)[None], threads)
    low, median, high = summaries["forecast_quantile"][0][:, _QUARTILES].T
    return _Spread(median, summaries["forecast_sd"][0], (high - low) / _NORMAL_QUARTILE_RANGE)


def _ordinary(spread: _Spread, root_of_time: Floats | Singles, days: Integers | int) -> Floats:
    # Not even returns with a unit root outgrow the root of time by `days`: that is an explosion of all paths.
    ceiling = np.where(root_of_time > 0, days * root_of_time, np.inf)
    return np.clip(spread.middle, root_of_time, ceiling) + _ROUNDING * abs(spread.median)
