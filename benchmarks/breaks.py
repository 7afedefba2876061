"""How fast the default model learns a twentyfold or a threefold rise in simulated volatility."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import sgdlm
from benchmarks.common import Options, print_header, print_row

SERIES, RISE, SEEDS = 30, 20, 10
CRISIS_SIZES, CRISIS_RISE = (10, 30, 200), 3
DAYS_AFTER = 1, 3, 5, 10, 20, 40
_TRAINING_DAYS, _CALM_DAYS = 250, 270
_SD = 0.015  # after the rise


def _one_factor_returns(seed: int, series: int = SERIES) -> pd.DataFrame:
    """Normal, with half of each variance shared."""
    days = _CALM_DAYS + max(DAYS_AFTER)
    normals = np.random.default_rng(seed).normal(0, _SD / 2**0.5, (days, 1 + series))
    index, names = pd.bdate_range("2000-01-03", periods=days), [f"S{j}" for j in range(series)]
    return pd.DataFrame(normals[:, :1] + normals[:, 1:], index, names)


def _learnt(broken: int, seed: int) -> np.ndarray:
    """(days after, broken series): the forecast deviation over the true one."""
    returns = _one_factor_returns(seed)
    returns.iloc[:_CALM_DAYS, :broken] /= RISE
    train_until, first = returns.index.date[[_TRAINING_DAYS - 1, _CALM_DAYS]]
    config = sgdlm.Config(train_until=train_until, forecast_from=first, recouple="analytic", draws=2000)
    sd = sgdlm.run(returns, config=config)["forecast_sd"].values[_CALM_DAYS - _TRAINING_DAYS :, 0]
    return sd[np.subtract(DAYS_AFTER, 1), :broken] / _SD


def _crisis(series: int, seed: int) -> np.ndarray:
    """(the calm and the days after, single series or book, deviation over the true one or true coverage)."""
    returns = _one_factor_returns(seed, series)
    returns.iloc[:_CALM_DAYS] /= CRISIS_RISE
    days = returns.index.date
    config = sgdlm.Config(train_until=days[_TRAINING_DAYS - 1], forecast_from=days[-1], recouple="analytic")
    store, figures = sgdlm.run(returns, config=config), []
    for after in (0, *DAYS_AFTER):
        draws = sgdlm.simulate(store, as_of=days[_CALM_DAYS - 1 + after], draws=4000, seed=seed).values[:, 0]
        singles = draws / (_SD if after else _SD / CRISIS_RISE)
        book = singles.mean(axis=1) / (0.5 + 0.5 / series) ** 0.5
        figures.append([_against_standard_normal(singles), _against_standard_normal(book)])
    return np.array(figures)


def _against_standard_normal(draws: np.ndarray) -> tuple[float, float]:
    """The draws' deviation, and the chance that a standard normal falls in their 99% interval."""
    low, high = np.quantile(draws, [0.005, 0.995], axis=0, method="weibull")
    return np.median(draws.std(axis=0)), np.mean(ndtr(high) - ndtr(low))


def _print_crisis() -> None:
    print(
        f"\nAll volatility rises {CRISIS_RISE} times. Cells have the forecast deviation over the true one, "
        f"and the 99% intervals' true coverage, as the means of {SEEDS} markets."
    )
    print_header("Days since the rise", "Before", *map(str, DAYS_AFTER))
    for series in CRISIS_SIZES:
        figures = np.mean([_crisis(series, seed) for seed in range(SEEDS)], axis=0).swapaxes(0, 1)
        for name, days in zip(("Single series", "Equal weights"), figures, strict=True):
            print_row(f"{name} of {series}", *(f"{ratio:.2f}, {inside:.1%}" for ratio, inside in days))


def main(options: Options) -> None:
    print(
        f"\nVolatility rises {RISE} times. Cells have the forecast deviation over the true one, "
        f"as the median of {SEEDS} markets."
    )
    print_header("Days since the rise", *map(str, DAYS_AFTER))
    for name, broken in {"In one series": 1, "In all": SERIES}.items():
        shares = np.median(np.hstack([_learnt(broken, seed) for seed in range(SEEDS)]), axis=1)
        print_row(name, *(f"{share:.2f}" for share in shares))
    _print_crisis()
