"""Each night's figures for the portfolios named in the settings.

A nightly run must not stop, so a holding with no forecast or no return counts as cash, with a warning.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from sgdlm.analysis.risk import position_gains, return_quantiles
from sgdlm.errors import SgdlmWarning
from sgdlm.io.portfolios import Portfolios
from sgdlm.io.schema import PROBABILITIES
from sgdlm.model.arrays import Floats, Singles
from sgdlm.wording import listing


def values_at_risk(portfolios: Portfolios, names: Sequence[str], draws: Singles) -> Floats:
    """(portfolio, PROBABILITIES) from the one-step draws (m, draws) of `names`."""
    totals = [_total(portfolios[name], names, draws) for name in sorted(portfolios)]
    none = np.full(len(PROBABILITIES), np.nan)
    return np.array([none if total is None else -return_quantiles(total) for total in totals])


def portfolio_returns(portfolios: Portfolios, names: Sequence[str], observed: Floats) -> Floats:
    """(portfolio,) from the log-returns of `names`, whose forecasts made up yesterday's value at risk."""
    seen = np.flatnonzero(~np.isnan(observed))
    traded = [names[j] for j in seen.tolist()]
    totals = [_total(portfolios[name], traded, observed[seen, None]) for name in sorted(portfolios)]
    return np.array([np.nan if total is None else total[0] for total in totals])


def _total(holdings: Mapping[str, float], names: Sequence[str], returns: Floats | Singles) -> Floats | None:
    weights = np.array([holdings.get(name, 0.0) for name in names])
    held = np.flatnonzero(weights)
    return position_gains(returns[held], weights[held]).sum(axis=0) if len(held) else None


def counted_as_cash(portfolios: Portfolios, names: Sequence[str], values: Floats) -> set[str]:
    """The holdings that are not among `names`, or whose value is NaN."""
    held = {name for holdings in portfolios.values() for name, weight in holdings.items() if weight}
    return held - {name for name, lacking in zip(names, np.isnan(values), strict=True) if not lacking}


def warn_of_cash(holdings: set[str]) -> None:
    if holdings:
        warnings.warn(
            f"portfolios: {listing(sorted(holdings))} counted as cash on days with no forecast or return, "
            "and a portfolio with no other holding has NaN then. The store's status gives the days.",
            SgdlmWarning,
            stacklevel=2,
        )
