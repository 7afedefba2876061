"""Our combined iterated EWMA beside its authors' package, and the search for its settings up to 2009."""

import json
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import TRAINING_DAYS, WARM_UP_DAYS, Options, load_returns, print_header, print_row
from benchmarks.covariance_rivals import forecast_of
from benchmarks.iterated_ewma import FIRST_DAYS, LARGE_UNIVERSE, QUICK_VOLATILITY, Recipe, covariances
from sgdlm.model.arrays import Floats

_PEER_HOME = Path(__file__).parents[1] / ".cvxcovariance_cache"
_CHECKED_SERIES, _CHECKED_ROWS = 25, (700, 2020)
_SEARCH_ROWS = 2325  # On the 400 stocks, these end with 2009.
_EVERY = 3  # Scoring every third day saves time, and all recipes meet the same days.

_STEPS: tuple[list[dict[str, Any]], ...] = (
    [{"rank": rank} for rank in (0, 20, 40)],
    [{"each_expert": True}],
    [{"shrinkage": share} for share in (0.6, 0.8)],
    [{"rank": rank} for rank in (5, 10, 20)],
    [{"clip": 4.2}],
    [{"pairs": ((10, 21), (21, 63), *LARGE_UNIVERSE[:3])}, {"pairs": QUICK_VOLATILITY}],
    [{"window": days} for days in (2, 5)],
)


def _peer_covariance(returns: Floats, recipe: Recipe) -> Floats:
    python, ready = _PEER_HOME / "bin" / "python", _PEER_HOME / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", _PEER_HOME], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "cvxcovariance==0.1.9"], check=True)
        ready.touch()
    with tempfile.TemporaryDirectory() as folder:
        task, source, out = (Path(folder, name) for name in ("task.json", "returns.npy", "out.npy"))
        task.write_text(json.dumps(recipe._asdict() | {"first_days": FIRST_DAYS}))
        np.save(source, returns)
        subprocess.run(
            [python, "-I", Path(__file__).with_name("iewma_peer.py"), task, source, out], check=True
        )
        return np.load(out)


def _check(returns: Floats) -> None:
    print_header(f"On {_CHECKED_SERIES} series", "Days", "Largest gap from the package, in correlation")
    for label, recipe in {"Plain": Recipe(), "Clipped, with factors": Recipe(rank=3, clip=4.2)}.items():
        for rows in _CHECKED_ROWS:
            past = returns[:rows, :_CHECKED_SERIES]
            (ours,), theirs = covariances(past, rows - 1, recipe), _peer_covariance(past, recipe)
            sd = np.sqrt(theirs.diagonal())
            print_row(label, f"{rows:,}", f"{np.abs((ours - theirs) / np.outer(sd, sd)).max():.0e}")


def _search(returns: Floats) -> None:
    """Change one setting at a time, and keep what scores best with heavy tails."""
    first, everyone = TRAINING_DAYS + WARM_UP_DAYS - 1, np.ones(returns.shape[1], dtype=bool)

    @cache
    def score(recipe: Recipe) -> float:
        days = enumerate(covariances(returns[:-1], first, recipe), first + 1)
        scores = [
            [forecast_of(covariance, heavy).log_density(returns[row], everyone) for heavy in (False, True)]
            for row, covariance in days
            if row % _EVERY == 0
        ]
        normal, heavy = np.mean(scores, axis=0)
        print_row(*recipe, f"{normal:,.1f}", f"{heavy:,.1f}")
        return heavy

    print_header(*Recipe._fields, "Log score, normal", "With heavy tails")
    best = Recipe()
    for changes in _STEPS:
        best = max([best, *(best._replace(**change) for change in changes)], key=score)
    print(f"\nThe best is {best}.")


def main(options: Options) -> None:
    returns = load_returns(options.prices).values
    _check(returns)
    _search(returns[:_SEARCH_ROWS])
