"""All that a run keeps of one close's forecast draws. It is worked out where they are."""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.samples.request import View
from sgdlm.engines.samples.sample import Sample
from sgdlm.errors import NumericalError
from sgdlm.forecasts.horizons import marginals_that_hold
from sgdlm.forecasts.summaries import Marginals, marginals_of, quantiles_of, transforms_of
from sgdlm.model.arrays import Flags, Floats, Singles
from sgdlm.wording import OVERFLOW


class NextDay(NamedTuple):
    """What became of the series that were forecast."""

    observed: Floats
    averaged: Flags


class Issued(NamedTuple):
    marginals: Marginals | None = None  # (days that hold, m)
    losses: Floats | None = None  # (books, periods, PROBABILITIES); NaN for a period that does not hold
    transforms: tuple[Floats, float] | None = None  # of the next day
    cumulative: Singles | None = None  # (days that hold, m, PROBABILITIES)


def score(next_day: NextDay | None, sample: Sample) -> Issued:
    """For a close whose forecast is stored already."""
    return Issued(transforms=transforms_of(sample, *next_day) if next_day else None)


def issue(next_day: NextDay | None, sample: Sample) -> Issued:
    (marginals, summed), (weights, periods) = marginals_that_hold(sample), sample.books
    if not np.isfinite(marginals.sd).all():
        raise NumericalError(OVERFLOW)
    losses = None
    if len(weights):
        losses = -quantiles_of(sample, View.RETURNS).reshape(len(weights), len(periods), -1)
        losses[:, np.array(periods) > len(marginals.sd)] = np.nan
    return Issued(marginals, losses, score(next_day, sample).transforms, summed.quantiles)


def score_levels(next_day: NextDay | None, sample: Sample) -> Issued:
    """Draws may equal an outcome, as they do a zero, and half of those count as below it."""
    if not next_day:
        return Issued()
    series = len(next_day.observed)
    sums = (0, sample.series - series)  # Their rows follow the series', and have no transforms.
    observed, summed = np.pad(next_day.observed, sums).astype(np.float32), np.pad(next_day.averaged, sums)
    below, total = transforms_of(sample, observed, summed)
    if (observed[:series] == 0).any():
        below = (below + transforms_of(sample, np.nextafter(observed, np.float32(np.inf)), summed)[0]) / 2
    return Issued(transforms=(below[:series], total))


def issue_levels(next_day: NextDay | None, sample: Sample) -> Issued:
    if sample.horizon == 1:
        both = marginals_of(sample, View.DAYS).reshape(1, 1, sample.series)
    else:
        both = marginals_of(sample, View.DAYS_AND_SUMS).reshape(sample.horizon, 2, sample.series + 1)
        both = both.at(np.s_[:, :, :-1])
    marginals = both.at(np.s_[:, 0])
    if not np.isfinite(marginals.sd).all():
        raise NumericalError(OVERFLOW)
    return score_levels(next_day, sample)._replace(marginals=marginals, cumulative=both.quantiles[:, -1])
