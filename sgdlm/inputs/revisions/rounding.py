"""Tell a revised value from one that was only rounded anew, as a vendor's adjusted prices are each night."""

import numpy as np
from scipy.ndimage import convolve1d

from sgdlm.inputs.revisions.overlap import Overlap
from sgdlm.model.arrays import Flags, Floats, Integers

# What float32, in which many vendors compute, can do to a return and to a level.
_NOISE_OF_MOVES, _NOISE_OF_LEVELS = 2e-6, 2e-7
_TICKS = 2.5  # Two prices were each rounded twice.
_MOST_DECIMALS, _SAMPLED_ROWS = 6, 40
_EQUAL = 1e-12
# Of a typical move: what rounding that tonight's digits do not show may do, at the least and the most.
_UNSEEN_SHARE, _LARGEST_SHARE = 0.02, 0.25
_MANY, _MEDIANS = 10, 8  # So many differences show the size of the rounding, which is within so many medians.
_NEARBY = 5  # rows


def differences(overlap: Overlap, merged: Floats) -> Flags:
    """Flag the cells (rows, series) in which `merged` differs from the store by more than rounding."""
    kept = overlap.kept
    cells, change = np.isnan(merged) != np.isnan(kept), merged - kept
    if not overlap.quotes.are_moves:
        return cells | (np.abs(change) > _NOISE_OF_LEVELS * np.abs(kept))
    if not len(columns := np.flatnonzero((np.abs(change) > _NOISE_OF_MOVES).any(axis=0))):
        return cells
    compared = (np.abs(kept) > 0) & ~np.isnan(overlap.given) & overlap.past[:, None]
    same = compared & (np.abs(change) < _EQUAL)
    undisturbed = 2 * np.count_nonzero(same) > np.count_nonzero(compared)
    change, compared, same = change[:, columns], compared[:, columns], same[:, columns]
    coarser = np.minimum(
        _coarser_rounding(change, compared), _LARGEST_SHARE * overlap.typical_change[columns]
    )
    cells[:, columns] |= np.abs(change) > np.maximum(bound(overlap, columns), coarser)
    if undisturbed:
        cells[:, columns] |= _isolated(np.abs(change) > _NOISE_OF_MOVES, same)
    return cells


def _isolated(differs: Flags, same: Flags) -> Flags:
    """Flag the one or two returns that a corrected price touches. Rounding anew touches all before it."""
    around, before = np.ones(2 * _NEARBY + 1, np.int8), np.int8(np.arange(-_NEARBY, _NEARBY + 1) > 0)
    alone = convolve1d(differs.view(np.int8), around, 0, mode="constant") <= 2
    return differs & alone & (convolve1d(same.view(np.int8), before, 0, mode="constant") > 0)


def bound(overlap: Overlap, columns: Integers) -> Floats:
    """Return how far (rows, columns) rounding can have moved those series' returns."""
    unseen = _NOISE_OF_MOVES + _UNSEEN_SHARE * overlap.typical_change[columns]
    if overlap.quotes.prices is None:
        return np.broadcast_to(unseen, (len(overlap.times), len(columns)))
    prices = overlap.table[:, columns]
    sample = np.vstack([prices[:: 1 + len(prices) // _SAMPLED_ROWS], prices[-_SAMPLED_ROWS:]])
    tick, blank = np.zeros(len(columns)), np.isnan(sample)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        fits = blank | np.isclose(sample, sample.round(decimals), rtol=1e-12, atol=0)
        tick[fits.all(axis=0) & ~blank.all(axis=0)] = 10.0**-decimals
    return unseen + np.nan_to_num(_TICKS * tick / prices)


def _coarser_rounding(change: Floats, compared: Flags) -> Floats:
    """Measure (series,) the rounding of earlier inputs that had fewer digits, by the differences themselves.

    It touches most returns from the first on, and does not add up.
    """
    found, differs = np.zeros(change.shape[1]), np.abs(change) > _NOISE_OF_MOVES
    for j in np.flatnonzero(differs.sum(axis=0) >= _MANY).tolist():
        rows = np.flatnonzero(differs[:, j])
        size = _MEDIANS * np.median(np.abs(change[rows, j]))
        dense = 2 * len(rows) > np.count_nonzero(compared[: rows[-1], j])
        if dense and abs(change[rows, j].sum()) < np.abs(change[rows, j]).sum() / 2:
            found[j] = size
    return found
