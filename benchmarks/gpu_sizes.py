"""How large the GPU benchmarks and checks are: on a card, and in a rehearsal on the CPU emulator."""

from typing import NamedTuple

import xarray as xr

from benchmarks.common import (
    CLOSES,
    TRAINING_DAYS,
    WARM_UP_DAYS,
    Day,
    Options,
    load_returns,
    simulated_returns,
)


class Sizes(NamedTuple):
    series: int
    parents: int
    draws: int  # for the importance sample, and as many for the forecast
    warm_up: int
    stormy_warm_up: int
    days: int  # The full number holds a new choice of parents and a commit.
    many_days: int  # Calm and stormy ones, and enough to spread the cost of starting a store.
    horizon: int
    many_series: int
    many_draws: int
    risk_draws: int
    particles: int


FULL = Sizes(
    series=400,
    parents=10,
    draws=10_000,
    warm_up=WARM_UP_DAYS,
    stormy_warm_up=CLOSES[1] - TRAINING_DAYS,
    days=64,
    many_days=1_024,
    horizon=10,
    many_series=4_000,
    many_draws=100_000,
    risk_draws=1_000_000,
    particles=1_000_000,
)
TINY = Sizes(6, 2, 256, 1, 2, 3, 4, 2, 12, 512, 1_024, 500)


def sizes_of(options: Options) -> Sizes:
    return TINY if options.tiny else FULL


def returns_of(options: Options) -> xr.DataArray:
    """Enough days to train, to warm up and to time."""
    sizes = sizes_of(options)
    needed = TRAINING_DAYS + sizes.warm_up + sizes.many_days
    returns = load_returns(options.prices) if options.prices else simulated_returns(sizes.series, needed + 1)
    if len(returns) < needed:
        raise SystemExit(f"{options.prices} has {len(returns):,} days of returns. Give at least {needed:,}.")
    return returns


def default_day(returns: xr.DataArray, sizes: Sizes) -> Day:
    draws = {"draws": sizes.draws, "importance_draws": sizes.draws}
    return Day.prepare(returns, sizes.warm_up, parents=sizes.parents, **draws)
