"""Merge an input's past with what a store has learnt from, and find the values that it revises."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.inputs.pipeline import Input
from sgdlm.inputs.revisions import first_values, refusals, rounding
from sgdlm.inputs.revisions.overlap import Known, Overlap
from sgdlm.inputs.revisions.stretches import merged_values
from sgdlm.model.arrays import Flags, Floats


class Revised(NamedTuple):
    """Tables of (time, series), from the input's first day to the last that the store takes tonight."""

    before: xr.DataArray  # what the store would hold without the revision
    after: xr.DataArray
    cells: Flags  # that differ by more than rounding, on days up to the store's last
    rows: Flags  # (time,) that exist afterwards

    @property
    def times(self) -> np.ndarray:
        """The days on which something is revised."""
        return self.after["time"].values[self.cells.any(axis=1)]


def find_revised(read: Input, known: Known, typical_change: Floats, calendar: str | None) -> Revised | None:
    """Compare the input with what is `known`. `typical_change` (n,) is that of each series' observations."""
    overlap = Overlap.of(read, known, typical_change, calendar)
    merged = merged_values(overlap)
    left_out = np.zeros(merged.shape, dtype=bool)
    if not known.complete:
        left_out = _left_out_by_earlier_releases(overlap, rounding.differences(overlap, merged))
    first_values.settle(overlap, merged, left_out | overlap.split_days)
    cells = rounding.differences(overlap, merged) & ~left_out
    cells &= overlap.past[:, None]
    if not cells.any():
        return None
    refusals.check_not_rescaled(overlap, merged, cells)
    filled, was_blank = ~np.isnan(merged).all(axis=1), np.isnan(overlap.kept).all(axis=1)
    # Earlier releases stored the blank rows at the end of a template.
    at_the_end = ~np.logical_or.accumulate((filled | ~was_blank | ~overlap.past)[::-1])[::-1]
    rows = (filled | overlap.offered | (overlap.stored & was_blank)) & ~at_the_end
    refusals.check_inserted_rows(overlap, merged, cells, rows)
    return Revised(overlap.labelled(overlap.kept), overlap.labelled(merged), cells[1:], rows[1:])


def _left_out_by_earlier_releases(overlap: Overlap, cells: Flags) -> Flags:
    """Flag values that fill no gap: a newcomer's past, and moves that no later return has taken in."""
    held = ~np.isnan(overlap.kept)
    left_out = ~overlap.begun
    if overlap.quotes.spanning:
        rows = np.where(held, np.arange(len(held))[:, None], len(held))
        following = np.minimum.accumulate(rows[::-1])[::-1]
        left_out |= ~np.take_along_axis(np.vstack([cells, np.ones_like(cells[:1])]), following, axis=0)
    return left_out & ~held
