"""What `smc.Calibration()` adds to the daily log score of `RegimeVolatility`, on log prices."""

import numpy as np

from benchmarks.common import TRAINING_DAYS, Options, load_returns, print_header, print_row
from sgdlm import smc
from sgdlm.model.arrays import Floats

REGIMES = {
    "`Regime()`": smc.Regime(),
    "`Regime(theta=0.03, mu=-4.2, sigma=0.15)`": smc.Regime(theta=0.03, mu=-4.2, sigma=0.15),
}
STOCKS = 20
_YEAR = 252
# On the 400 stocks, the first rows of 2005 and 2008.
_FIRST_ROWS = TRAINING_DAYS + 252, TRAINING_DAYS + 1006


def _score(y: Floats, regime: smc.Regime, calibration: smc.Calibration | None) -> float:
    """Of the last year. The filter settles on the days before it."""
    model = smc.RegimeVolatility([regime], y[0], observation_variance=1e-8, calibration=calibration)
    return smc.particle_filter(model, y)["log_predictive"][-_YEAR:].mean().item()


def _gain(prices: Floats, regime: smc.Regime) -> str:
    gains = [1e3 * (_score(y, regime, smc.Calibration()) - _score(y, regime, None)) for y in prices.T]
    return f"{np.mean(gains):+.0f} ± {np.std(gains, ddof=1) / len(gains) ** 0.5:.0f}"


def main(options: Options) -> None:
    returns = load_returns(options.prices).to_pandas()
    prices = returns.iloc[:, :: returns.shape[1] // STOCKS].cumsum().to_numpy()
    print(f"\nThousandths, ± one standard error over {prices.shape[1]} stocks.")
    print_header("Regime", *(f"A year from {returns.index[row].date()}" for row in _FIRST_ROWS))
    for name, regime in REGIMES.items():
        print_row(name, *(_gain(prices[row - _YEAR : row + _YEAR], regime) for row in _FIRST_ROWS))
