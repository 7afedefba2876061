"""A statsforecast model's quantiles from rolling origins. It needs an older pandas, so it runs on its own.

python benchmarks/level_peers.py MODEL VALUES.npy TRAINING_ROWS SEASON OUT.npz
"""

import sys
import time

import numpy as np
from statsforecast import models

LEVELS = [50, 80, 90, 95]
COLUMNS = [*(f"lo-{level}" for level in LEVELS[::-1]), "mean", *(f"hi-{level}" for level in LEVELS)]


def main(name: str, source: str, training: int, season: int, out: str) -> None:
    values = np.load(source)
    quantiles = np.empty((len(values) - training, season, values.shape[1], len(COLUMNS)))
    start, fitting = time.perf_counter(), 0.0
    for j, series in enumerate(values.T):
        begun = time.perf_counter()
        model = getattr(models, name)(season_length=season).fit(series[:training])
        fitting += time.perf_counter() - begun
        for origin in range(len(quantiles)):
            forecast = model.forward(series[: training + origin], h=season, level=LEVELS)
            quantiles[origin, :, j] = np.column_stack([forecast[column] for column in COLUMNS])
    np.savez(out, quantiles=quantiles, seconds=time.perf_counter() - start, fitting=fitting)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), sys.argv[5])
