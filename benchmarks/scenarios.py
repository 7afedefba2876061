"""The cost and the effective sample of 10,000 conditional draws, from a calm close and a stormy one."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import sgdlm
from benchmarks.common import (
    CLOSES,
    TRAINING_DAYS,
    Options,
    load_returns,
    print_header,
    print_row,
    seconds,
    verdict,
)


def main(options: Options) -> None:
    returns = load_returns(options.prices)
    days, first = returns.indexes["time"].date, returns["series"].values[0]
    print_header("Close", "Given", "Probability", "Effective sample", "Seconds", "Over plain draws")
    for close in CLOSES:
        dates = {"train_until": days[TRAINING_DAYS - 1], "forecast_from": days[close], "until": days[close]}
        scenarios = {
            "market −10%": {"(market)": -0.1},
            f"{first} −10%": {first: -0.1},
            "20 stocks, as they came": returns[close + 1, ::20].to_series(),
        }
        with tempfile.TemporaryDirectory() as folder:
            sgdlm.run(returns, store := Path(folder, "store"), sgdlm.Config(recouple="analytic", **dates))
            draw = partial(sgdlm.simulate, store, device=options.device)
            for name, given in scenarios.items():
                draws, turns = draw(given=given), range(9 if len(given) == 1 else 1)
                pairs = [(seconds(draw), seconds(partial(draw, given=given))) for _ in turns]
                plain, time = np.median(pairs, axis=0)
                ratio = (
                    verdict(time / plain, 5, at_most=True) if "(market)" in given else f"{time / plain:.1f}×"
                )
                sizes = f"{draws.given_probability:.2g}", f"{draws.ess:,.0f}"
                print_row(days[close], name, *sizes, f"{time:.2f}", ratio)
