"""Warnings of an input whose past differs from what the store has published."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sgdlm.errors import warn
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import aligned, day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.status import Status
from sgdlm.model.arrays import Floats
from sgdlm.wording import listing

# Of a series' typical change: a smaller change to a past one is not worth a warning.
_REVISION_SHARE = 0.02


def warn_of_revisions(
    quotes: Quotes, stored: xr.Dataset, history: MarketHistory, typical_change: Floats, nouns: str
) -> None:
    """Compare the input's past observations, called `nouns`, with those that were published."""
    times, given = stored["time"].values, quotes.observed["time"].values
    given = given[(given >= times[0]) & (given <= times[-1])]
    if len(inserted := np.setdiff1d(given, times)):
        warn(
            f"the input has past {history.spacing.row_name}s that the store lacks, and they stay out: "
            f"{listing([*map(day_of, inserted)])}."
        )
    rows = np.flatnonzero(np.isin(times, given))
    if not len(rows):
        return
    published, status = (
        stored[name][rows[0] : rows[-1] + 1].values[rows - rows[0]] for name in ("observed", "status")
    )
    now = aligned(quotes.observed, times[rows], history.series)
    tolerance = _REVISION_SHARE * typical_change + _rounding(quotes, times[rows], history.series)
    gaps = np.isnan(published) & (status & Status.NOT_LISTED == 0)
    # A wholly empty row follows skipped days, and the input's move across those fills nothing.
    filled = gaps & ~np.isnan(now) & ~np.isnan(published).all(axis=1, keepdims=True)
    if quotes.prices is not None:  # Nor does a move across a gap, which early releases left out.
        filled &= ~np.isnan(aligned(quotes.prices.shift(time=1), times[rows], history.series))
    day, column = np.nonzero((np.abs(now - published) > tolerance) | filled)
    if len(day):
        cells = [
            f"{history.series[j]} on {day_of(times[rows[i]])}"
            for i, j in zip(day[-9:], column[-9:], strict=True)
        ]
        warn(
            f"{len(day):,} past {nouns} differ from the store's, "
            f"which are kept: {', '.join(cells[::-1])}"
            f"{' and earlier ones' * (len(day) > 9)}. "
            f"To use the new ones, `sgdlm rewind` to before {day_of(times[rows[day[0]]])}."
        )


def _rounding(quotes: Quotes, times: np.ndarray, series: Sequence[str]) -> Floats | float:
    """Estimate how far rounding the prices, then and now, can have moved each return."""
    if quotes.prices is None:
        return 0.0
    sample = np.nan_to_num(quotes.prices.values[-20:])
    step = np.zeros(sample.shape[1])
    for decimals in range(6, -1, -1):
        step[np.isclose(sample, sample.round(decimals), rtol=1e-12, atol=0).all(axis=0)] = 10.0**-decimals
    return 2.5 * aligned(quotes.prices.copy(data=step / quotes.prices.values), times, series)
