"""A portfolio's own trading days, on which any of its holdings trades.

Paths and stores count rows. Where series with different weeks share a file, a portfolio's days are only some
of those: beside a coin, the day after a Friday is three rows ahead for stocks.
"""

import numpy as np

from sgdlm.filter.paths import closed_days, target_times
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Flags, Floats, Integers

MOST_ROWS_A_DAY = 7  # Every series trades on some day of the week.
_SPARE_DAYS = 2  # for the holidays of one that has no other

# Of the series that are due: so many without a price are a market's holiday, as are so many that stand still.
_MISSING_SHARE, _IDLE_SHARE = 0.25, 0.8
# NumPy is slow to take a flag for a number.
_MISSING, _STALE, _CLOSED = Status.MISSING.value, Status.STALE.value, Status.CLOSED.value
_NOT_DUE = (Status.NOT_LISTED | Status.DELISTED | Status.CLOSED).value


def steps_ahead(state: State, spec: Spec, weights: Floats, days: int) -> Integers:
    """Count the rows (books, days) from the close to each of the next trading days of `weights` (books, m).

    A book that holds nothing, or that is not expected to trade again, gets zeros.
    """
    held = weights != 0
    if not np.count_nonzero(closed_days(state, target_times(state, spec, days))):
        return held.any(axis=1)[:, None] * np.arange(1, days + 1)
    targets = target_times(state, spec, MOST_ROWS_A_DAY * (days + _SPARE_DAYS))
    trades = _any_of(held, ~closed_days(state, targets))
    steps = 1 + np.argsort(~trades, axis=1, kind="stable")[:, :days]
    return steps * (trades.sum(axis=1) >= days)[:, None]


def resting(status: Integers) -> Flags:
    """Flag the series (..., n) whose market was shut on a stored row, for the weekend or for a holiday.

    A series that stops alone is halted. Its days go on counting, since its true price goes on moving.
    """
    due = status & _NOT_DUE == 0
    missing, idle = due & (status & _MISSING != 0), due & (status & (_MISSING | _STALE) != 0)
    due_count, missing_count, idle_count = (each.sum(axis=-1, keepdims=True) for each in (due, missing, idle))
    many = (missing_count > _MISSING_SHARE * due_count) | (idle_count >= _IDLE_SHARE * due_count)
    holiday = many & (idle_count > 1) & (idle_count < due_count)  # If nothing moved, the row is everyone's.
    return (status & _CLOSED != 0) | (idle & holiday)


def days_past(weights: Floats, status: Integers, rested: Flags) -> Flags:
    """Flag (books, rows) the trading days of `weights` (books, m), given the rows' flags (rows, m)."""
    held = weights != 0
    return _any_of(held, (status & _NOT_DUE == 0) & ~rested) | ~_any_of(held, rested)


def _any_of(held: Flags, flags: Flags) -> Flags:
    """Tell (books, rows) whether any holding is flagged. A product of floats is much the quicker."""
    return held.astype(np.float32) @ flags.T.astype(np.float32) > 0
