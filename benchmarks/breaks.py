"""How fast the default model learns a twentyfold rise in volatility, in one simulated series or in all 30."""

import numpy as np
import pandas as pd

import sgdlm
from benchmarks.common import Options, print_header, print_row

SERIES, RISE, SEEDS = 30, 20, 10
DAYS_AFTER = 1, 3, 5, 10, 20, 40
_TRAINING_DAYS, _CALM_DAYS = 250, 270
_SD = 0.015  # after the rise


def _one_factor_returns(seed: int) -> pd.DataFrame:
    """Normal, with half of each variance shared."""
    days = _CALM_DAYS + max(DAYS_AFTER)
    normals = np.random.default_rng(seed).normal(0, _SD / 2**0.5, (days, 1 + SERIES))
    index, names = pd.bdate_range("2000-01-03", periods=days), [f"S{j}" for j in range(SERIES)]
    return pd.DataFrame(normals[:, :1] + normals[:, 1:], index, names)


def _learnt(broken: int, seed: int) -> np.ndarray:
    """(days after, broken series): the forecast deviation over the true one."""
    returns = _one_factor_returns(seed)
    returns.iloc[:_CALM_DAYS, :broken] /= RISE
    train_until, first = returns.index.date[[_TRAINING_DAYS - 1, _CALM_DAYS]]
    config = sgdlm.Config(train_until=train_until, forecast_from=first, recouple="analytic", draws=2000)
    sd = sgdlm.run(returns, config=config)["forecast_sd"].values[_CALM_DAYS - _TRAINING_DAYS :, 0]
    return sd[np.subtract(DAYS_AFTER, 1), :broken] / _SD


def main(options: Options) -> None:
    print(f"\nThe forecast deviation over the true one, as the median of {SEEDS} markets.")
    print_header("Days since the rise", *map(str, DAYS_AFTER))
    for name, broken in {"In one series": 1, "In all": SERIES}.items():
        shares = np.median(np.hstack([_learnt(broken, seed) for seed in range(SEEDS)]), axis=1)
        print_row(name, *(f"{share:.2f}" for share in shares))
