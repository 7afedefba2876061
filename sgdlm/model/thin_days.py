"""A day on which few series trade is only part of a day for what they share: factors and volatility."""

from typing import Any

_FULL_DAY_SHARE = 0.5


def day_weight(trading_share: float) -> float:
    """Squared, since a few series mostly move with their own market, or catch up with the others."""
    return min(float(trading_share) / _FULL_DAY_SHARE, 1.0) ** 2


def partly(before: Any, after: Any, weight: float) -> Any:
    """A day's part of the change that a whole day would make."""
    return after if weight == 1 else before + weight * (after - before)
