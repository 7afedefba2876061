"""Phrases that several messages share."""

from collections.abc import Mapping, Sequence

OVERFLOW = "forecast paths overflowed. Shorten the horizon, or use discounts nearer to 1."


def listing(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def describe_settings(settings: Mapping[str, object]) -> str:
    """Those that are set, on one line, with tables abridged."""
    return ", ".join(
        f"{name}={f'({len(value)} entries)' if isinstance(value, dict | list) else value}"
        for name, value in settings.items()
        if value not in (None, {})
    )
