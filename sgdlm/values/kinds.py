"""What is known of a kind of value before any data: its words, its variables and its defaults.

Commands that only read a store need no more than this, and so start without the compiled maths.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.inputs.status import Status
from sgdlm.model.constants import FOR_LEVELS, Constants

MARKET, TOTAL = "(market)", "(total)"

Use = Literal["risk", "study", "volatility", "moving statistics"]


class Wording(NamedTuple):
    noun: str  # for one observation
    nouns: str  # for several, in running text
    units: str | None  # None if they are the data's own, which are not known
    market: str  # what `market_pit` is of
    day: str  # for a daily row
    close: str  # for the row that a forecast is issued at
    steps: str  # what a horizon counts
    sum_units: str  # what to tell a user who gave an impossible value for a portfolio

    @property
    def unit_attrs(self) -> dict[str, str]:
        return {"units": self.units} if self.units else {}


@dataclass(frozen=True, eq=False)
class Kind:
    wording: Wording
    attributes: Mapping[str, str]  # that mark a Dataset of this kind
    variables: frozenset[str]  # what its stores can hold, beyond what all do
    constants: Constants  # of a new store's factor model
    automatic_factors: Callable[[int], int]  # for so many series
    draws: int  # by default
    unscored: Status  # observations that no forecast answers for
    matched_by_date: bool  # whether a forecast is for the row of its target's date, or for whichever comes
    withholds_wild_horizons: bool
    can_split: bool
    quoted: bool  # whether values are a market's quotes, which may lag, follow each other or be wrong
    largest_move: float  # in a scenario, beyond which it must be a mistake of units
    acyclic_parents: bool  # whether only earlier series are chosen as parents
    counterfactual: Literal["filter", "regression"]  # the method
    report: Literal["market", "scaled"]  # the page: of portfolios and log scores, or of scaled errors
    presets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # its changes to each
    refusals: Mapping[Use, str] = field(default_factory=dict)

    def require(self, use: Use) -> None:
        if use in self.refusals:
            raise InputError(self.refusals[use])


RETURNS = Kind(
    Wording(
        noun="log-return",
        nouns="returns",
        units="1",
        market="equal-weighted average",
        day="trading day",
        close="close",
        steps="trading days",
        sum_units="It is a simple return: -0.05 is a loss of 5%",
    ),
    attributes={},
    variables=frozenset(
        {
            "min_variance_weight",
            "value_at_risk",
            "portfolio_return",
            "holding_value_at_risk",
            "holding_return",
            "holding_rows",
            "market_holding_value_at_risk",
            "market_holding_return",
            "market_holding_rows",
        }
    ),
    constants=Constants(),
    automatic_factors=lambda series: min(max(round(0.44 * series**0.6), 1), 16),
    draws=10_000,
    unscored=Status.STALE | Status.DUPLICATE,
    matched_by_date=False,
    withholds_wild_horizons=True,
    can_split=True,
    quoted=True,
    largest_move=2.0,
    acyclic_parents=False,
    counterfactual="filter",
    report="market",
)

# Each series gets discounts of its own, and the paper's priors are of the size of daily returns.
_OWN_TRENDS = {"delta_phi": None, "priors": "scaled"}

LEVELS = Kind(
    Wording(
        noun="value",
        nouns="values",
        units=None,
        market="total",
        day="day",
        close="row",
        steps="rows",
        sum_units="It is in the data's units",
    ),
    attributes={"forecasts_of": "levels"},
    variables=frozenset(
        {"sum_mean", "sum_sd", "sum_quantile", "total_count", "naive_forecast", "naive_error"}
    ),
    constants=FOR_LEVELS,
    automatic_factors=lambda series: min(max(round(0.4 * series**0.5), 1), 10),
    draws=2_000,  # It is the far tail of a value at risk that needs many, and these paths are long.
    unscored=Status(0),  # A value that repeats, or that another series has too, is as real as any.
    matched_by_date=True,  # With seasons, no other row will do.
    withholds_wild_horizons=False,
    can_split=False,
    quoted=False,
    largest_move=np.inf,
    acyclic_parents=True,  # A total and its parts would explain each other, and make I−Γ singular.
    counterfactual="regression",
    report="scaled",
    # The errors are nearer to normal than returns are, and their variance adds up over a long horizon.
    presets={
        "default": _OWN_TRENDS | {"tail_dof": 8.0, "delta_gamma": 0.997, "beta": 0.98},
        "paper": _OWN_TRENDS,
    },
    refusals={
        "risk": "this store forecasts levels, which have no returns to put at risk. Its sum_quantile has the "
        "sums named in `portfolios`, and in Python `sgdlm.simulate` gives joint draws.",
        "study": "the study compares models of returns. For levels, use `sgdlm run` and `sgdlm evaluate`.",
        "volatility": "stochastic volatility is a model of returns. For levels, use `sgdlm run`.",
        "moving statistics": "this plot is of returns. For a store of levels, use fan_chart.",
    },
)
KINDS = RETURNS, LEVELS


def kind_named(values: str | None) -> Kind:
    """Choose the kind from the setting `values`."""
    return LEVELS if values == "levels" else RETURNS


def kind_of(dataset: xr.Dataset) -> Kind:
    """Recognise the kind of a store, or of a selection that may have lost its attributes."""
    return LEVELS if "naive_error" in dataset else kind_named(dataset.attrs.get("forecasts_of"))
