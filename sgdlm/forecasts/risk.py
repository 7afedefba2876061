"""A portfolio's risk figures from joint draws.

Quantiles are of the draws as they are. Moments and expected shortfall are of the portfolio's clipped return.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.engines.samples.exact import rounded_sum
from sgdlm.engines.samples.questions import WindowSums
from sgdlm.engines.samples.request import View
from sgdlm.engines.samples.sample import Sample
from sgdlm.forecasts.probabilities import PROBABILITIES, TAIL_PROBABILITIES
from sgdlm.forecasts.summaries import clip_limits, quantiles_of
from sgdlm.model.arrays import Floats

_MEDIAN = PROBABILITIES.index(0.5)
_VARIABLES = {
    "mean": ((), "mean of the portfolio's simple return"),
    "sd": ((), "standard deviation of the portfolio's simple return"),
    "return_quantile": (("cumulative",), "quantile of the portfolio's simple return"),
    "value_at_risk": (("probability",), "loss that is exceeded with this probability"),
    "expected_shortfall": (("probability",), "mean loss beyond the value at risk"),
    "value_at_risk_error": (("probability",), "Monte Carlo standard error of the value at risk"),
    "expected_shortfall_error": (("probability",), "Monte Carlo standard error of the expected shortfall"),
    "mean_contribution": (("series",), "position's part of the mean return"),
    "sd_contribution": (("series",), "position's part of the standard deviation"),
    "value_at_risk_contribution": (("probability", "series"), "position's part of the value at risk"),
    "expected_shortfall_contribution": (("probability", "series"), "position's part of the shortfall"),
}


class _Window(NamedTuple):
    """Means over the draws whose return r lies in a window. Each is (periods, windows, ...)."""

    draws: Floats  # (..., 1) their number
    distance: Floats  # (..., 1) of r less the window's centre
    square: Floats  # (..., 1) of that distance
    gains: Floats  # (..., holdings)
    products: Floats  # (..., holdings) of gain and distance

    @property
    def variance(self) -> Floats:
        return self.square - self.distance**2

    @property
    def slopes(self) -> Floats:
        """The slope of each position's gain on the portfolio's return. They add up to one."""
        return (self.products - self.gains * self.distance) / self.variance

    @staticmethod
    def of(sums: Floats) -> "_Window":
        """Take the means from one portfolio's part of `Batch.window_sums`."""
        count = sums[:, :, 0, -1:]
        plain, weighted = sums[:, :, 0] / count, sums[:, :, 1] / count
        return _Window(count, plain[..., -2:-1], weighted[..., -2:-1], plain[..., :-2], weighted[..., :-2])


class _Tails(NamedTuple):
    """Probabilities, or the quantiles at them, for each tail."""

    tail: Floats
    error_below: Floats  # a standard error of the share of draws below the true quantile, either way
    error_above: Floats
    near_below: Floats  # the 2√n draws about it, kept off the far tail
    near_above: Floats

    @staticmethod
    def for_draws(count: int) -> "_Tails":
        tail, reach = np.array(TAIL_PROBABILITIES), count**-0.5
        error, near = np.sqrt(tail * (1 - tail) / count), np.maximum(tail - reach, tail / 2)
        return _Tails(tail, tail - error, tail + error, near, near + 2 * reach)


def risk_figures(sample: Sample) -> xr.Dataset:
    """Compute the risk of the sample's portfolios. Where paths overflowed, the figures are not finite."""
    books, tails = sample.books, _Tails.for_draws(sample.count)
    found = quantiles_of(sample, View.RETURNS, [*PROBABILITIES, *np.ravel(tails)])
    found = found.reshape(len(books.weights), len(books.periods), -1)
    quantiles, rest = np.split(found, [len(PROBABILITIES)], axis=-1)
    at = _Tails(*np.split(rest, len(tails), axis=-1))
    bounds = np.stack(clip_limits(quantiles), axis=-1)
    sums = rounded_sum(sample.ask(WindowSums(bounds, _windows(quantiles[..., _MEDIAN, None], at))))
    ends = np.cumsum(np.count_nonzero(books.weights, axis=1) + 2)

    figures = []
    with np.errstate(all="ignore"):
        for book, part in enumerate(np.split(sums, ends[:-1], axis=-1)):
            own = _figures(part, quantiles[book], _Tails(*(each[book] for each in at)), sample.count)
            for name, values in own.items():
                own[name] = values + 0.0  # A closed market's loss would print as −0.
                if "series" in _VARIABLES[name][0]:
                    own[name] = np.zeros((*values.shape[:-1], sample.series))
                    own[name][..., books.weights[book] != 0] += values
            figures.append(own)
    variables = {
        name: (
            ("portfolio", "horizon", *dims),
            np.array([own[name] for own in figures]),
            {"long_name": meaning, "units": "1"},
        )
        for name, (dims, meaning) in _VARIABLES.items()
    }
    coords = {
        "horizon": list(books.periods),
        "probability": list(TAIL_PROBABILITIES),
        "cumulative": list(PROBABILITIES),
    }
    return xr.Dataset(variables, coords)


def _windows(median: Floats, at: _Tails) -> Floats:
    """Give the bounds and centre of each window: all draws, those beyond each tail, and those near it."""
    kinds = (-np.inf, np.inf, median), (-np.inf, at.tail, at.tail), (at.near_below, at.near_above, at.tail)
    return np.concatenate([np.stack(np.broadcast_arrays(*kind), axis=-1) for kind in kinds], axis=2)


def _figures(sums: Floats, quantiles: Floats, at: _Tails, count: int) -> dict[str, Floats]:
    every, beyond, near = map(_Window.of, np.split(sums, [1, 1 + len(TAIL_PROBABILITIES)], axis=1))
    sd = np.sqrt(every.variance[:, 0] * count / (count - 1))
    # The loss beyond the quantile counts as zero for the other draws.
    share, excess, square = beyond.draws[..., 0] / count, -beyond.distance[..., 0], beyond.square[..., 0]
    excess_variance = share * square - (share * excess) ** 2
    return {
        "mean": quantiles[:, _MEDIAN] + every.distance[:, 0, 0],
        "sd": sd[:, 0],
        "return_quantile": quantiles,
        "value_at_risk": -at.tail,
        "expected_shortfall": excess - at.tail,
        "value_at_risk_error": (at.error_above - at.error_below) / 2,
        "expected_shortfall_error": np.sqrt(excess_variance / (count - 1)) / TAIL_PROBABILITIES,
        "mean_contribution": every.gains[:, 0],
        "sd_contribution": np.where(sd, sd * every.slopes[:, 0], 0),
        # Each position's mean gain where the return is the quantile, by a line through the draws near it.
        "value_at_risk_contribution": np.where(near.square, near.slopes * near.distance, 0) - near.gains,
        "expected_shortfall_contribution": -beyond.gains,
    }
