"""Tell a revised value from one that was only rounded anew, as a vendor's adjusted prices are each night."""

import numpy as np
from scipy.ndimage import convolve1d

from sgdlm.inputs.revisions.overlap import Overlap
from sgdlm.model.arrays import Flags, Floats, Integers

# What float32, in which many vendors compute, can do to a return and to a level.
_NOISE_OF_MOVES, _NOISE_OF_LEVELS = 2e-6, 2e-7
_TICKS = 2.5  # Two prices were each rounded twice.
_MOST_DECIMALS, _SAMPLED_ROWS = 6, 40
# Of a typical move: what rounding that cannot be seen in tonight's digits may do, at the least and the most.
_UNSEEN_SHARE, _LARGEST_SHARE = 0.02, 0.25
_MANY, _MEDIANS = 10, 8  # So many differences show the size of the rounding, which is within so many medians.
_NEIGHBOURS = np.ones(11, np.int8)


def differences(overlap: Overlap, merged: Floats) -> Flags:
    """Flag the cells (rows, series) in which `merged` differs from the store by more than rounding."""
    kept = overlap.kept
    cells, distance = np.isnan(merged) != np.isnan(kept), np.abs(merged - kept)
    if not overlap.quotes.are_moves:
        return cells | (distance > _NOISE_OF_LEVELS * np.abs(kept))
    differs = distance > _NOISE_OF_MOVES
    if not len(columns := np.flatnonzero(differs.any(axis=0))):
        return cells
    compared = (np.abs(kept) > 0) & ~np.isnan(overlap.given) & overlap.past[:, None]
    same = compared & (distance < _NOISE_OF_MOVES**2)
    undisturbed = 2 * np.count_nonzero(same) > np.count_nonzero(compared)
    distance, differs, same = distance[:, columns], differs[:, columns], same[:, columns]
    revised = distance > np.maximum(bound(overlap, columns), _widespread(overlap, columns, distance, differs))
    if undisturbed:
        # Rounding touches nearly every return. A corrected price touches two, and leaves their neighbours.
        near, alike = (
            convolve1d(each.view(np.int8), _NEIGHBOURS, 0, mode="constant") for each in (differs, same)
        )
        revised |= differs & (near <= 2) & (alike > 0)
    cells[:, columns] |= revised
    return cells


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


def _widespread(overlap: Overlap, columns: Integers, distance: Floats, differs: Flags) -> Floats:
    """Measure the rounding (columns,) of an earlier, coarser input by the differences themselves."""
    found = np.zeros(len(columns))
    for j in np.flatnonzero(differs.sum(axis=0) >= _MANY).tolist():
        found[j] = _MEDIANS * np.median(distance[differs[:, j], j])
    return np.minimum(found, _LARGEST_SHARE * overlap.typical_change[columns])
