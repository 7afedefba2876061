"""Decide, for each series, over which stretches of days the input speaks, and take its values there.

A blank between two of a series' values withdraws what the store has on that day. Blanks before the first or
after the last say nothing, and nor do long or frequent ones: the input is then a part of the history.
"""

import numpy as np

from sgdlm.inputs.revisions.overlap import Overlap
from sgdlm.model.arrays import Floats, Integers

_MOST_WITHDRAWN, _WITHDRAWN_SHARE = 5, 0.2  # values in a row, and of all that the input passes over


def merged_values(overlap: Overlap) -> Floats:
    """Return the store's values (rows, series), with the input's in their place wherever it has a say."""
    given, kept, quoted = overlap.given, overlap.kept, overlap.quoted
    merged = np.where(np.isnan(given), kept, given)
    within = np.logical_or.accumulate(quoted) & np.logical_or.accumulate(quoted[::-1])[::-1]
    other_gaps = (within & (np.isnan(overlap.table) != np.isnan(kept)))[1:].any(axis=0)
    for column in np.flatnonzero(other_gaps).tolist():
        merged[:, column] = kept[:, column]
        for number, rows in enumerate(_stretches(overlap, column)):
            if overlap.quotes.spanning:
                _take_moves(overlap, column, rows, merged[:, column], follows_gap=number > 0)
            else:
                merged[rows[0] : rows[-1] + 1, column] = given[rows[0] : rows[-1] + 1, column]
    return merged


def _stretches(overlap: Overlap, column: int) -> list[Integers]:
    """Split a series' quoted rows wherever the store's values between two of them must stay."""
    quoted, held = overlap.quoted[:, column], ~np.isnan(overlap.kept[:, column])
    rows = np.flatnonzero(quoted)
    lacking, skipped = (np.diff(np.cumsum(held & each)[rows]) for each in (~quoted, overlap.skipped))
    frequent = lacking.sum() > max(_MOST_WITHDRAWN, _WITHDRAWN_SHARE * held[rows[0] : rows[-1]].sum())
    ends = (lacking > (0 if frequent else _MOST_WITHDRAWN)) | (skipped > 0)
    return np.split(rows, np.flatnonzero(ends) + 1)


def _take_moves(overlap: Overlap, column: int, rows: Integers, merged: Floats, follows_gap: bool) -> None:
    """Put one stretch of returns into `merged` (rows,), so that no move is lost or counted twice."""
    given, kept = overlap.given[:, column], overlap.kept[:, column]
    held = ~np.isnan(kept)
    if held[rows[-1] + 1 :].any():  # The store's next return runs from the last price that it had.
        rows = rows[: np.flatnonzero(held[rows]).max(initial=-1) + 1]
    if has_prices := overlap.quotes.prices is not None:
        rows = rows[np.logical_or.accumulate((rows == 0) | ~np.isnan(overlap.table[rows, column]))]
    if not len(rows):
        return
    first, later = rows[0], slice(rows[0] + (has_prices or follows_gap), rows[-1] + 1)
    merged[later] = given[later]
    if not (has_prices and first and overlap.begun[first, column]) or held[first]:
        return
    # The first price fills a gap. Its return is what the input's next ones leave of the store's.
    if len(common := np.flatnonzero((held & ~np.isnan(given))[later])):
        rest = slice(first + 1, later.start + common[0] + 1)
        merged[first] = np.nansum(kept[rest]) - np.nansum(given[rest])
    else:
        merged[first] = np.log(overlap.table[first, column] / overlap.history.trading.price[column])
