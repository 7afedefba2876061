"""The aggregate nodes: the market and sector averages, then the user's own weighted sums."""

from collections.abc import Sequence

import numpy as np

from sgdlm.config import Config
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.parents import centred
from sgdlm.pipeline.record import Record

MARKET = "(market)"
# An average of fewer would say more about the child itself than about the others.
_FEWEST_IN_AVERAGE = 8


def sector_of(config: Config) -> dict[str, str]:
    """Each series' sector node."""
    sectors = config.sectors if isinstance(config.sectors, dict) else {}
    return {series: f"(sector) {sector}" for series, sector in sectors.items()}


def average_names(config: Config) -> list[str]:
    """The aggregates that are parents without being named in `parents`."""
    return [MARKET] * bool(config.market) + sorted(set(sector_of(config).values()))


def aggregate_names(config: Config) -> list[str]:
    return average_names(config) + sorted(config.aggregates)


def aggregate_weights(record: Record, members: Integers, config: Config) -> Floats:
    """(aggregates, m) over the active members; zero for an aggregate that has too few."""
    names, active = [record.series[j] for j in members], record.active[members]
    rows = [_fixed_sum(names, config.aggregates[name], active) for name in sorted(config.aggregates)]
    if averages := average_names(config):
        sector = sector_of(config)
        shares, sectors = (
            active / _volatility(record, members),
            np.array([sector.get(name, "") for name in names]),
        )
        rows = [_average(shares * ((name == MARKET) | (sectors == name))) for name in averages] + rows
    weights = np.array(rows).reshape(len(rows), len(members))
    if config.market:  # A sector that is the whole market adds nothing.
        weights[1 : len(averages)] *= (weights[1 : len(averages)] != weights[0]).any(axis=1, keepdims=True)
    return weights


def _volatility(record: Record, members: Integers) -> Floats:
    """Averages weigh by its inverse, so that neither units nor one wild series dominate them."""
    history = record.history[:, members].astype(float)
    variance = (centred(history) ** 2).sum(axis=0) / np.maximum((~np.isnan(history)).sum(axis=0), 1)
    return np.sqrt(np.maximum(variance, record.tape.variance[members] / 2))


def _average(shares: Floats) -> Floats:
    return shares / shares.sum() if np.count_nonzero(shares) >= _FEWEST_IN_AVERAGE else 0 * shares


def _fixed_sum(names: Sequence[str], given: dict[str, float], active: np.ndarray) -> Floats:
    """Scaled up to the same gross weight when members are missing."""
    present = active * [given.get(name, 0.0) for name in names]
    if np.count_nonzero(present) < min(2, sum(weight != 0 for weight in given.values())):
        return 0 * present
    return present * (np.abs(list(given.values())).sum() / np.abs(present).sum())
