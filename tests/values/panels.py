"""Made-up panels in levels."""

import numpy as np
import pandas as pd

import sgdlm


def sales(rows=96, series=5, rule="MS", periods=(12,), seed=0, noise=0.03):
    """With growth, seasons, and shocks of which half are common to all series."""
    rng, t = np.random.default_rng(seed), np.arange(rows)[:, None]
    seasons = sum(0.3 * np.cos(2 * np.pi * (t / period + rng.random(series))) for period in periods)
    shocks = noise * (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, series))) / np.sqrt(2)
    values = (
        100
        * (1 + np.arange(series))
        * np.exp(0.1 * t / rows + seasons + shocks + 0.1 * shocks.cumsum(axis=0))
    )
    return pd.DataFrame(
        values, pd.date_range("1990-01-01", periods=rows, freq=rule), [f"S{j}" for j in range(series)]
    )


def run(values, store=None, training=60, **given):
    small = {"values": "levels", "train_until": values.index[training - 1].date(), "draws": 500, "threads": 1}
    return sgdlm.run(values, store, sgdlm.Config(**small | {"device": "cpu"} | given)).load()
