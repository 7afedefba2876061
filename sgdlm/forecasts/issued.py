"""All that a run keeps of one close's forecast draws. It is worked out where they are."""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.samples.request import View
from sgdlm.engines.samples.sample import Sample
from sgdlm.errors import NumericalError
from sgdlm.forecasts.horizons import marginals_by_horizon
from sgdlm.forecasts.record import Marginals
from sgdlm.forecasts.summaries import quantiles_of, transforms_of
from sgdlm.model.arrays import Flags, Floats, Singles
from sgdlm.wording import OVERFLOW


class NextDay(NamedTuple):
    """What became of the series that were forecast."""

    observed: Floats  # (m,)
    averaged: Flags  # (m,) which count in the market's outcome
    ties: Floats | float = 0.0  # the share of the draws that equal an outcome of zero that counts as below it


class ForecastSummary(NamedTuple):
    marginals: Marginals | None = None  # (days that hold, m + sums)
    losses: Floats | None = None  # (books, periods, PROBABILITIES); NaN for a period that does not hold
    transforms: tuple[Floats, float] | None = None  # of the next day
    cumulative: Singles | None = None  # (days that hold, m + sums, PROBABILITIES)


def score(next_day: NextDay | None, sample: Sample) -> ForecastSummary:
    """Find where the next day fell among the draws."""
    if not next_day:
        return ForecastSummary()
    observed, averaged, ties = next_day
    series = len(observed)
    if sums := sample.series - series:  # Their rows follow the series', and have no transforms.
        observed, averaged = np.pad(observed, (0, sums)), np.pad(averaged, (0, sums))
    below, market = transforms_of(sample, observed, averaged)
    if np.any(ties) and (observed[:series] == 0).any():
        above = np.nextafter(observed.astype(np.float32), np.float32(np.inf))
        below[:series] += ties * (transforms_of(sample, above, averaged)[0] - below)[:series]
    return ForecastSummary(transforms=(below[:series], market))


def issue(next_day: NextDay | None, sample: Sample, withhold_wild: bool = True) -> ForecastSummary:
    """Summarise the draws, and score them too if the next day is known."""
    marginals, summed = marginals_by_horizon(sample, withhold_wild)
    if not np.isfinite(marginals.sd).all():
        raise NumericalError(OVERFLOW)
    books, losses = sample.books, None
    if len(books.weights):
        losses = -quantiles_of(sample, View.RETURNS).reshape(*books.ends.shape, -1)
        # A book's first trading day always holds, as the paths' first does.
        losses[(books.ends > len(marginals.sd)) & (np.array(books.periods) > 1)] = np.nan
    return ForecastSummary(marginals, losses, score(next_day, sample).transforms, summed.quantiles)
