"""Phrases that several messages share, and the form in which any text is shown."""

import re
from collections.abc import Mapping, Sequence, Sized
from typing import TypeGuard

OVERFLOW = "forecast paths overflowed. Shorten the horizon, or use discounts nearer to 1."

# C0, DEL and C1; the separators of lines and paragraphs; and all that sets the direction of writing.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out, as Python would, each character that a terminal obeys and does not show."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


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
