"""The stored value at risk of real books, beside filtered historical simulation of their own returns."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import sgdlm
from benchmarks.book_panels import PANELS, Market
from benchmarks.book_scores import TAILS, daily_terms, held_returns, pinball, scores
from benchmarks.book_tables import LEGEND, cell, print_scores
from benchmarks.common import Options
from benchmarks.historical import WINDOW, by_bootstrap, by_root_of_time

# By horizon. Ten days' paths cost far more, so they get fewer draws.
DRAWS = {1: 4000, 10: 2000}
YEARS = {"all years": slice(None), "to 2009": slice("2009"), "from 2010": slice("2010", None)}
_US_FALL, _MOST_AFTER_A_FALL = -0.015, 0.03


def _stored(market: Market, horizon: int, settings: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """Run the model, and date each book's value at risk by the first day that it is for."""
    quick = {"recouple": "analytic", "draws": DRAWS.get(horizon, min(DRAWS.values())), "threads": 1}
    quick["forecast_from"] = market.prices.index[WINDOW]  # The rival has no figures before.
    config = sgdlm.Config(**quick | dict(settings), portfolios=market.books, horizon=horizon)
    store = sgdlm.run(sgdlm.read_returns(market.prices), config=config)
    stored = (
        store["value_at_risk"] if horizon == 1 else store["holding_value_at_risk"].sel(holding_period=horizon)
    )
    return {name: stored.sel(portfolio=name).to_pandas().shift() for name in market.books}


def _rival(daily: pd.Series, held: pd.Series, horizon: int) -> pd.DataFrame:
    """Choose, with hindsight, the way of reaching the horizon that loses less on this book."""
    ways = (by_root_of_time, by_bootstrap) if horizon > 1 else (by_root_of_time,)

    def loss(figures: pd.DataFrame) -> float:
        return sum(pinball(held.reindex(figures.index), figures[tail], tail).mean() for tail in TAILS)

    return min((way(daily, TAILS, horizon) for way in ways), key=loss)


def panel_terms(folder: Path, panel: str, horizon: int = 1, **settings: Any) -> dict[str, pd.DataFrame]:
    """Return each book's daily terms, of which `scores` makes a table. `settings` go to `sgdlm.Config`."""
    market, terms = PANELS[panel].load(folder), {}
    for name, ours in _stored(market, horizon, settings).items():
        daily, held = (held_returns(market.prices, market.books[name], days) for days in (1, horizon))
        rival = _rival(daily, held, horizon)
        terms[name] = daily_terms(held, ours, rival)
        due = held.index.intersection(rival.index).intersection(ours.index)
        if lacking := len(due) - len(terms[name]):
            print(f"\n{name} lacks our value at risk on {lacking:,} days, which are not scored.")
    return terms


def _print_asia(folder: Path, terms: pd.DataFrame) -> None:
    """Asia closes before New York, so it follows a fall there a day late."""
    index = PANELS["multi_asset"].load(folder).prices["SP500"]
    fell = (index / index.ffill().shift() - 1 < _US_FALL).shift(fill_value=False)
    print(f"\nasia beyond 99% after the S&P 500 fell over {-_US_FALL:.1%}, in percent:")
    for label, years in YEARS.items():
        if len(days := terms[fell[terms.index]].loc[years]):
            ours = cell(days["our_beyond_0.01"].mean(), 0, (0, _MOST_AFTER_A_FALL), len(days))
            print(f"- {label}, {len(days)} days: {ours}; rival {100 * days['rival_beyond_0.01'].mean():.2f}")


def report(folder: Path, panels: Iterable[str] = PANELS, horizon: int = 1, **settings: Any) -> pd.DataFrame:
    """Print the tables of some panels at one horizon, and return their figures by years and book."""
    terms: dict[str, pd.DataFrame] = {}
    for panel in panels:
        terms |= panel_terms(folder, panel, horizon, **settings)
    tables = {}
    for label, years in YEARS.items():
        within = {name: days.loc[years] for name, days in terms.items()}
        if any(map(len, within.values())):
            tables[label] = scores(within)
            print_scores(f"{horizon}-day, {label}", tables[label], horizon)
    if horizon == 1 and "asia" in terms:
        _print_asia(folder, terms["asia"])
    return pd.concat(tables, names=["years", "book"])


def main(options: Options) -> None:
    found = [
        name for name, each in PANELS.items() if options.panels and (options.panels / each.file).exists()
    ]
    if missing := [each.file for name, each in PANELS.items() if name not in found]:
        print(f"\nSkipped: give --panels, a folder with {' and '.join(missing)}.")
    if found:
        print(f"\n{LEGEND}")
        for horizon in DRAWS:
            report(options.panels, found, horizon, device=options.device)
