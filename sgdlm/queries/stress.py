"""The report's stress test: each portfolio's next day, if the market falls."""

import warnings

from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.forecasts.portfolios import counted_as_cash
from sgdlm.queries.drawing import Hardware, forecast_origin
from sgdlm.queries.risk import risk_from
from sgdlm.queries.scenarios import MARKET, OutOfReachError
from sgdlm.report.stress import FALLS, Stress
from sgdlm.store.root import StorePath

_DRAWS = 4096


def stress_test(store: StorePath) -> Stress:
    """As in the store's own figures, a holding without a forecast counts as cash."""
    hardware = Hardware("cpu")
    try:
        origin = forecast_origin(store, None, hardware, horizon=1, draws=_DRAWS)
    except InputError as error:
        return Stress({}, [], str(error))
    names, named = origin.state.member_names, origin.config.portfolios
    cash = counted_as_cash(named, names)
    books = {
        book: {name: weight for name, weight in named[book].items() if weight and name not in cash}
        for book in sorted(named)
    }
    books = {book: held for book, held in books.items() if held} or {
        "Equal weights": dict.fromkeys(names, 1 / len(names))
    }
    figures = {}
    for fall in FALLS:
        try:
            with warnings.catch_warnings():  # The page gives the effective sample, and the series' flags.
                warnings.simplefilter("ignore", SgdlmWarning)
                figures[fall] = risk_from(origin, books, {MARKET: -fall}, hardware).isel(horizon=0)
        except OutOfReachError:
            break
        except InputError as error:
            return Stress({}, [], str(error))
    return Stress(figures, sorted(cash), "")
