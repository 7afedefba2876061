"""How far forecast paths hold before they run wild.

Coefficients and volatilities wander along a path, until a few paths dwarf the rest and set every moment.
Growth alone does not show it, as lags, trends and a volatility that reverts upward all widen healthy paths.
Nor do heavy tails, which the first day may have too. So draws are measured against their *ordinary
deviation*: the larger of what their middle half implies and the first day's deviation by the root of time.

A day is judged from the paths up to that day only. A longer horizon extends the same paths, so asking for the
longest that holds always succeeds.
"""

import numpy as np

from sgdlm.engines.samples.questions import Runaways
from sgdlm.engines.samples.request import View
from sgdlm.engines.samples.sample import Sample
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.record import Marginals
from sgdlm.forecasts.summaries import marginals_of
from sgdlm.model.arrays import Flags, Floats, Singles

# Both in ordinary deviations: the largest deviation that is believed, and the distance of a runaway.
_INFLATION = 2.5
_RUNAWAY = 25.0
_RUNAWAY_SHARE = 0.01  # Clipping starts from the 1% quantiles, so it cannot contain more.
_FEW_DRAWS = 200  # With fewer, the largest draw sets the clipping bounds, and is not clipped itself.
_QUARTILES = [PROBABILITIES.index(probability) for probability in (0.25, 0.5, 0.75)]
_OUTERMOST = [PROBABILITIES.index(probability) for probability in (0.01, 0.99)]
_NORMAL_QUARTILE_RANGE, _NORMAL_OUTER_RANGE = 1.349, 4.653
_ROUNDING = 1e-5  # of a float32 sum of many days, relative to its size


def marginals_by_horizon(
    sample: Sample, withhold_wild: bool = True, given: bool = False
) -> tuple[Marginals, Marginals]:
    """Summarise (days, m) each day's draws, and their sums so far.

    With `withhold_wild`, they end where the paths stop holding for some series or for their average. A first
    day that is `given` by a scenario is no measure for the rest.
    """
    if sample.horizon == 1:
        return (marginals_of(sample, View.DAYS).reshape(1, sample.series),) * 2
    both = marginals_of(sample, View.DAYS_AND_SUMS).reshape(sample.horizon, 2, sample.series + 1)
    longest = (
        _days_that_hold(sample, both.at(np.s_[:, 0]), both.at(np.s_[:, 1]), given) if withhold_wild else None
    )
    return both.at(np.s_[:longest, 0, :-1]), both.at(np.s_[:longest, 1, :-1])


def longest_horizon(sample: Sample, given: bool = False) -> int:
    return 1 if sample.horizon == 1 else len(marginals_by_horizon(sample, given=given)[0].sd)


def longest_holding(sd: Floats, quantiles: Floats, waiting: int = 0) -> int:
    """Find the longest horizon from a portfolio's figures for each day.

    Compounding can blow up what is tame in logs. On the first `waiting` days some holding has not traded
    yet, so they are no measure for the rest.
    """
    if waiting >= len(sd):
        return len(sd)
    sd, quantiles, days = sd[waiting:], quantiles[waiting:], np.arange(1.0, len(sd) - waiting + 1)
    return waiting + _leading(sd <= _INFLATION * _ordinary(quantiles, sd[0] * np.sqrt(days), days))


def _days_that_hold(sample: Sample, daily: Marginals, summed: Marginals, given: bool) -> int:
    """Count the days before paths run wild, from summaries (horizon, m + 1). An overflow's NaN fails."""
    # Among hundreds of series and few draws, honest heavy tails inflate some deviation by chance.
    limit = np.append(np.full(sample.series, _INFLATION * (1 + _FEW_DRAWS / sample.count)), _INFLATION)
    daily_limit = limit.max() * (2 if sample.count < _FEW_DRAWS else 1)
    expected = _RUNAWAY_SHARE * sample.count
    days, first = np.arange(1.0, sample.horizon + 1)[:, None], _first_deviations(daily.sd)
    if given:
        later = _first_deviations(daily.sd * (days > 1).astype(np.float32))
        first = np.where(later > 0, np.maximum(later, daily.sd[0]), daily.sd[:2].max())
    with np.errstate(over="ignore", invalid="ignore"):
        ordinary = _ordinary(summed.quantiles, first * np.sqrt(days), days)
        median, reach = summed.quantiles[..., _QUARTILES[1]].copy(), (_RUNAWAY * ordinary).astype(np.float32)
        overflows, runaways = sample.ask(Runaways(median, reach))
        holds = (
            (summed.sd <= limit * ordinary).all(axis=1)
            & (daily.sd <= daily_limit * _ordinary(daily.quantiles, first, days)).all(axis=1)
            & (runaways <= expected + 2 * np.sqrt(expected))
            & (overflows == 0)
        )
    return 1 + _leading(holds[1:])


def _first_deviations(sd: Singles) -> Singles:
    """Pick each series' sd on its first open day so far, and the average's on the first with most open."""
    is_open = sd[:, :-1] != 0
    if is_open[0].all():
        return np.broadcast_to(sd[0], sd.shape)
    most = np.maximum.accumulate(np.column_stack([is_open, is_open.sum(axis=1)]))
    rises = np.diff(most, axis=0, prepend=0) > 0
    return np.take_along_axis(sd, np.maximum.accumulate(rises * np.arange(len(sd))[:, None]), axis=0)


def _leading(flags: Flags) -> int:
    return int(np.logical_and.accumulate(flags).sum())


def _ordinary(quantiles: np.ndarray, root_of_time: np.ndarray, days: Floats) -> Floats:
    low, median, high = (quantiles[..., column] for column in _QUARTILES)
    # Not even returns with a unit root outgrow the root of time by `days`: that is an explosion of all paths.
    ceiling = np.where(root_of_time > 0, days * root_of_time, np.inf)
    # A thin series' middle half may be all unchanged prices.
    lowest, highest = (quantiles[..., column] for column in _OUTERMOST)
    implied = np.where(
        median == 0, (highest - lowest) / _NORMAL_OUTER_RANGE, (high - low) / _NORMAL_QUARTILE_RANGE
    )
    return np.clip(implied, root_of_time, ceiling) + _ROUNDING * abs(median)
