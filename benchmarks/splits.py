"""How often adjusted prices bring a warning of a split, and how often a real split does."""

import numpy as np

from benchmarks.common import Options, load_returns, print_header, print_row
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Spacing

RATIOS = (5, 4), (3, 2), (2, 1)
_SETTLING_DAYS = 40  # No series is forecast sooner.


def main(options: Options) -> None:
    """A planted split is in one random series a day. The history goes on without it."""
    panel, rng = Panel.of(Quotes(load_returns(options.prices))), np.random.default_rng(0)
    history, false, caught = MarketHistory.blank(0, Spacing.of(panel.times)), [], []
    for day, close in enumerate(panel):
        if day >= _SETTLING_DAYS:
            j = rng.choice(np.flatnonzero(~np.isnan(close.observed)))
            chosen = np.arange(len(close.series)) == j
            moves = (close.observed + chosen * np.log(old / new) for new, old in RATIOS)
            caught.append([j in history.after(close._replace(observed=x), np.inf)[1].splits for x in moves])
        history, screened = history.after(close, np.inf)
        false.append(len(screened.splits))
    print(f"\nAs they are: {sum(false):,} warnings, on {np.mean(np.array(false) > 0):.1%} of the days")
    print_header("Split", "Planted", "Warned of")
    for (new, old), share in zip(RATIOS, np.mean(caught, axis=0), strict=True):
        print_row(f"{new}:{old}", f"{len(caught):,}", f"{share:.1%}")
