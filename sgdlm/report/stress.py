"""The page's stress test: each portfolio's next trading day, if the market falls."""

import warnings
from contextlib import suppress

import xarray as xr

from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.forecasts.suspensions import withheld_portfolios
from sgdlm.inputs.portfolios import unvalued_holdings
from sgdlm.queries.drawing import Hardware, forecast_origin
from sgdlm.queries.risk import risk_from
from sgdlm.queries.scenarios import OutOfReachError
from sgdlm.report.blocks import Row, Section, Table, number, percents
from sgdlm.store.damage import DamageError
from sgdlm.store.root import StorePath
from sgdlm.values.kinds import MARKET
from sgdlm.wording import listing

FALLS = (0.03, 0.05, 0.1)
_DRAWS, _CONTRIBUTORS = 4096, 3


def _draw_falls(store: StorePath) -> tuple[dict[float, xr.Dataset], list[str], dict[str, list[str]]]:
    """Return `risk` for each fall within the model's reach, the holdings that count as cash, and the
    portfolios that are withheld, all as in the store's own figures."""
    hardware = Hardware("cpu")
    origin = forecast_origin(store, None, hardware, horizon=1, draws=_DRAWS)
    names, named = origin.state.member_names, origin.config.portfolios
    withheld = withheld_portfolios(named, origin.state)
    named = {book: held for book, held in named.items() if book not in withheld}
    cash = unvalued_holdings(named, names)
    books = {
        book: {name: weight for name, weight in named[book].items() if weight and name not in cash}
        for book in sorted(named)
    }
    books = {book: held for book, held in books.items() if held} or {
        "Equal weights": dict.fromkeys(names, 1 / len(names))
    }
    figures = {}
    # The page gives the effective sample and the series' flags, so warnings would add nothing.
    with suppress(OutOfReachError), warnings.catch_warnings(action="ignore", category=SgdlmWarning):
        for fall in FALLS:
            figures[fall] = risk_from(origin, books, {MARKET: -fall}, hardware).isel(horizon=0)
    return figures, sorted(cash), withheld


def stress_section(store: StorePath) -> Section:
    try:
        by_fall, cash, withheld = _draw_falls(store)
    except DamageError:
        raise
    except InputError as error:
        return Section("Stress test", f"There is none: {error}")
    text = "The next trading day, given that the series' average log-return is minus 3%, 5% or 10%."
    if beyond := [fall for fall in FALLS if fall not in by_fall]:
        text += f" This model finds a fall of {beyond[0]:.0%} or more too unlikely to draw."
    if cash:
        text += f" Without a forecast, and so counted as cash: {listing(cash)}."
    for book, suspended in sorted(withheld.items()):
        text += (
            f" {book} is left out, since {listing(suspended)} stopped having prices and may yet come back."
        )
    if not by_fall:
        return Section("Stress test", text)
    odds = [
        f"{fall:.0%}: {_odds(each.given_probability)}, {each.ess:,.0f} effective draws"
        for fall, each in by_fall.items()
    ]
    note = f"Returns in percent of capital. The chance of at least that fall is, for {'; for '.join(odds)}."
    mildest = next(iter(by_fall.values()))
    books = mildest["portfolio"].values
    returns, contributors = [], []
    for book in books:
        returns.append(Row(book))
        contributors.append(Row(book))
        for fall, figures in by_fall.items():
            own, label = figures.sel(portfolio=book), f"Market −{fall:.0%}"
            ends = own["return_quantile"].sel(cumulative=[0.05, 0.95]).values
            returns.append(Row(label, percents([own["mean"], *ends], ".2f")))
            contributors.append(Row(label, _largest(own)))
    ranks = ["Largest", "Second", "Third"]
    tables = [
        Table("Portfolios' returns if the market falls", ["Scenario", "Mean", "5%", "95%"], returns, note),
        Table(
            "The largest contributors to that mean, in percent of capital", ["Scenario", *ranks], contributors
        ),
    ]
    return Section("Stress test", text, tables)


def _odds(probability: float) -> str:
    return f"1 in {float(f'{1 / probability:.2g}'):,.0f}" if probability > 1e-9 else "below 1 in a billion"


def _largest(figures: xr.Dataset) -> list[str]:
    parts = figures["mean_contribution"].to_series()[figures["weight"].values != 0]
    largest = parts.sort_values(key=abs, ascending=False, kind="stable")[:_CONTRIBUTORS]
    cells = [f"{name} {number(100 * part, '+.2f')}" for name, part in largest.items()]
    return cells + ["–"] * (_CONTRIBUTORS - len(cells))
