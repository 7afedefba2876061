"""Scores of books' value at risk beside a rival's, with errors from a bootstrap of whole quarters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from benchmarks.book_panels import Book

TAILS = 0.01, 0.025
ALL_BOOKS = "all books"
_REPLICATES = 1000
# A 90% interval spans 3.1 deviations of a t with 5 degrees of freedom, and 3.3 of a normal.
_INTERVAL_WIDTH = 3.2


def held_returns(prices: pd.DataFrame, book: Book, horizon: int) -> pd.Series:
    """Compute simple returns without rebalancing, dated by their first day, where both ends have prices."""
    held = prices[list(book)]
    gains = held.shift(1 - horizon) / held.shift() - 1
    return gains.dropna().dot(pd.Series(book))


def pinball(returns: pd.Series, value_at_risk: pd.Series, probability: float) -> pd.Series:
    shortfall = -returns - value_at_risk
    return np.maximum((1 - probability) * shortfall, -probability * shortfall)


def daily_terms(returns: pd.Series, ours: pd.DataFrame, rival: pd.DataFrame) -> pd.DataFrame:
    """List what the scores add up, on the days that have a return and both values at risk."""
    days = returns.index.intersection(ours.dropna().index).intersection(rival.index)
    returns, ours, rival = returns[days], ours.loc[days], rival.loc[days]
    standard = returns * _INTERVAL_WIDTH / (ours[0.05] - ours[0.95])
    terms = {"days": 1, "standard": standard, "square": standard**2}
    for who, figures in {"our": ours, "rival": rival}.items():
        for tail in TAILS:
            terms[f"{who}_beyond_{tail}"] = -returns > figures[tail]
            terms[f"{who}_loss_{tail}"] = pinball(returns, figures[tail], tail)
    return pd.DataFrame(terms).astype(float)


def _figures(sums: pd.DataFrame) -> pd.DataFrame:
    means = sums.div(sums["days"], axis=0)
    return pd.DataFrame(
        {
            "beyond_99": means["our_beyond_0.01"],
            "beyond_97.5": means["our_beyond_0.025"],
            "deviation": (means["square"] - means["standard"] ** 2) ** -0.5,
            "pinball_1": sums["our_loss_0.01"] / sums["rival_loss_0.01"],
            "pinball_2.5": sums["our_loss_0.025"] / sums["rival_loss_0.025"],
            "rival_beyond_99": means["rival_beyond_0.01"],
        }
    )


def scores(terms: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Give each book's figures and their mean over books, with standard errors in columns `..._error`.

    A quarter is long beside ten days' overlap. All books share the resampled quarters, as they share crises.
    """
    by_quarter = {
        name: days.groupby(days.index.to_period("Q")).sum() for name, days in terms.items() if len(days)
    }
    quarters = sorted({quarter for sums in by_quarter.values() for quarter in sums.index})
    count = len(quarters)
    resampled = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _REPLICATES)
    weights = pd.DataFrame(np.vstack([np.ones(count), resampled]), columns=quarters)  # first, the sample
    figures = {name: _figures(weights[sums.index] @ sums) for name, sums in by_quarter.items()}
    figures[ALL_BOOKS] = sum(figures.values()) / len(figures)
    days = {name: len(terms[name]) for name in by_quarter}
    rows = {
        name: pd.concat([each.iloc[0], each.iloc[1:].std().add_suffix("_error")])
        for name, each in figures.items()
    }
    return pd.DataFrame(rows).T.assign(days=pd.Series(days | {ALL_BOOKS: sum(days.values())}))
