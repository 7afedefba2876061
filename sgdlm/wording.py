"""Phrases that several messages share."""

from collections.abc import Mapping, Sequence, Sized
from typing import TypeGuard

OVERFLOW = "forecast paths overflowed. Shorten the horizon, or use discounts nearer to 1."


def listing(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def describe_settings(settings: Mapping[str, object]) -> str:
    """Those that are set, on one line, with tables abridged."""
    return ", ".join(
        f"{name}={f'({len(value)} entries)' if _is_table(value) else value}"
        for name, value in settings.items()
        if value not in (None, {})
    )


def _is_table(value: object) -> TypeGuard[Sized]:
    return isinstance(value, dict) or (
        isinstance(value, list) and any(isinstance(row, list) for row in value)
    )
