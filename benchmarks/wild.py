"""The longest horizons that `simulate` and `risk` give without factors, from a calm and a stormy close."""

import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import sgdlm
from benchmarks.common import CLOSES, TRAINING_DAYS, Options, load_returns, print_header, print_row

MODELS = {"The paper's": {"preset": "paper"}}
HALF_YEAR, DRAWS = 126, (100, 1000)


def _longest(query: Callable[..., object], draws: int) -> str:
    try:
        query(horizon=HALF_YEAR, draws=draws)
    except sgdlm.InputError as refusal:
        if not (named := re.search(r"longest horizon that holds is (\d+)", str(refusal))):
            raise
        return named[1]
    return f"{HALF_YEAR} or more"


def main(options: Options) -> None:
    returns = load_returns(options.prices)
    days, names = returns.indexes["time"].date, returns["series"].values
    weights = dict.fromkeys(names, 1 / len(names))
    print("\nDays for `simulate` / `risk` with equal weights.")
    print_header("Model", "Close", *(f"{draws:,} draws" for draws in DRAWS))
    for name, model in MODELS.items():
        settings = {"train_until": days[TRAINING_DAYS - 1], "forecast_from": days[CLOSES[0]], **model}
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "store")
            queries = partial(sgdlm.simulate, store), partial(sgdlm.risk, store, weights)
            for day in days[list(CLOSES)]:
                sgdlm.run(returns, store, sgdlm.Config(recouple="analytic", draws=100, until=day, **settings))
                cells = (" / ".join(_longest(query, draws) for query in queries) for draws in DRAWS)
                print_row(name, day, *cells)
