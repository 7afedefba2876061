"""A portfolio's risk figures from joint draws.

Quantiles are of the draws as they are. Moments and expected shortfall are of the portfolio's clipped return.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sgdlm.analysis.summaries import clip_limits
from sgdlm.io.schema import PROBABILITIES
from sgdlm.model.arrays import Floats, Singles

TAIL_PROBABILITIES = (0.01, 0.025, 0.05)

_LARGEST_LOG_RETURN = 30.0  # A wild draw stays wild, but finite.
_VARIABLES = {
    "mean": ((), "mean of the portfolio's simple return"),
    "sd": ((), "standard deviation of the portfolio's simple return"),
    "return_quantile": (("cumulative",), "quantile of the portfolio's simple return"),
    "value_at_risk": (("probability",), "loss that is exceeded with this probability"),
    "expected_shortfall": (("probability",), "mean loss beyond the value at risk"),
    "value_at_risk_error": (("probability",), "Monte Carlo standard error of the value at risk"),
    "expected_shortfall_error": (("probability",), "Monte Carlo standard error of the expected shortfall"),
    "sd_contribution": (("series",), "position's part of the standard deviation"),
    "value_at_risk_contribution": (("probability", "series"), "position's part of the value at risk"),
    "expected_shortfall_contribution": (("probability", "series"), "position's part of the shortfall"),
}


def position_gains(log_returns: Floats | Singles, weights: Floats) -> Floats:
    """(positions, draws) gains as shares of the capital, from log-returns over the whole holding period."""
    return weights[:, None] * np.expm1(np.minimum(log_returns, _LARGEST_LOG_RETURN), dtype=np.float64)


def return_quantiles(total: Floats, probabilities: Floats | tuple[float, ...] = PROBABILITIES) -> Floats:
    """By the same rule as the store's quantiles."""
    return np.quantile(total, probabilities, method="weibull")


def held_returns(paths: Singles, weights: Floats, periods: Sequence[int]) -> Floats:
    """(periods, draws) simple returns of one portfolio that is bought and held for these numbers of days."""
    held = np.flatnonzero(weights)
    so_far, returns = np.zeros((len(held), paths.shape[2])), []
    for days, day in enumerate(paths[: max(periods)], start=1):
        so_far += day if len(held) == len(day) else day[held]
        if days in periods:
            returns.append(position_gains(so_far, weights[held]).sum(axis=0))
    return np.array(returns)


def risk_figures(paths: Singles, weights: xr.DataArray) -> xr.Dataset:
    """From daily log-returns (horizon, series, draws), for weights (portfolio, series) bought and held."""
    figures = [_by_horizon(paths, row) for row in weights.values]
    variables = {
        name: (
            ("portfolio", "horizon", *dims),
            np.array([[step[name] for step in steps] for steps in figures]),
            {"long_name": meaning, "units": "1"},
        )
        for name, (dims, meaning) in _VARIABLES.items()
    }
    coords = {
        "horizon": np.arange(1, len(paths) + 1),
        "probability": list(TAIL_PROBABILITIES),
        "cumulative": list(PROBABILITIES),
    }
    return xr.Dataset(variables, coords).assign(weight=weights.assign_attrs(long_name="weight", units="1"))


def _by_horizon(paths: Singles, weights: Floats) -> list[dict[str, Floats]]:
    held = np.flatnonzero(weights)
    so_far, steps = np.zeros((len(held), paths.shape[2])), []
    for day in paths:
        so_far += day[held]
        figures = _figures(position_gains(so_far, weights[held]))
        for name, values in figures.items():
            if "series" in _VARIABLES[name][0]:
                figures[name] = np.zeros((*values.shape[:-1], len(weights)))
                figures[name][..., held] = values
        steps.append(figures)
    return steps


def _figures(gains: Floats) -> dict[str, Floats]:
    raw = gains.sum(axis=0)
    total = np.clip(raw, *clip_limits(raw[None]))
    # Shrinking a clipped draw's positions alike keeps a hedge a hedge, and the parts adding up.
    wild = total != raw
    gains[:, wild] *= total[wild] / raw[wild]
    mean, sd = total.mean(), total.std(ddof=1)
    tails = [_tail(gains, total, probability) for probability in TAIL_PROBABILITIES]
    return {
        "mean": mean,
        "sd": sd,
        "return_quantile": return_quantiles(raw),
        "sd_contribution": sd * _slopes(gains, total),
    } | {name: np.array([tail[name] for tail in tails]) for name in tails[0]}


def _tail(gains: Floats, total: Floats, probability: float) -> dict[str, Floats]:
    # The standard error of the share of draws below the true quantile.
    spread = np.sqrt(probability * (1 - probability) / len(total))
    low, quantile, high = return_quantiles(total, probability + spread * np.array([-1, 0, 1]))
    beyond = total <= quantile
    excess = np.maximum(quantile - total, 0)
    return {
        "value_at_risk": -quantile,
        "expected_shortfall": -total[beyond].mean(),
        "value_at_risk_error": (high - low) / 2,
        "expected_shortfall_error": excess.std(ddof=1) / (probability * np.sqrt(len(total))),
        "value_at_risk_contribution": -_gains_given(gains, total, quantile),
        "expected_shortfall_contribution": -gains[:, beyond].mean(axis=1),
    }


def _gains_given(gains: Floats, total: Floats, value: float) -> Floats:
    """Each position's mean gain where the total is `value`, by a line through the nearest draws."""
    near = np.argsort(abs(total - value))[: 2 * int(np.sqrt(len(total)))]
    gains, total = gains[:, near], total[near]
    return gains.mean(axis=1) + _slopes(gains, total) * (value - total.mean())


def _slopes(gains: Floats, total: Floats) -> Floats:
    """Of each position's regression on the total. They add up to one."""
    centred = total - total.mean()
    return gains @ centred / (centred @ centred)
