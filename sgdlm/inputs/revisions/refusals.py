"""Refuse differences that are more likely a fault of the input than a revision."""

import numpy as np

from sgdlm.errors import InputError, warn
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.revisions.overlap import Overlap
from sgdlm.inputs.spacing import weekday_of
from sgdlm.model.arrays import Flags, Floats
from sgdlm.wording import listing

_DAY = np.timedelta64(1, "D")
_LARGE_MOVE = 5.0  # typical changes
_LEAST_STEP = 0.6  # of the usual one
_LATE, _FEW_ROWS = 20 * _DAY, 3
_ALIKE = 0.25  # of the logarithm of a factor: how far values may stray from it, and still share it
_SMALLEST_FACTOR, _LARGE_FACTOR = np.log(1.02), np.log(2)
_ROWS_THAT_SHOW_ANY, _ROWS_THAT_SHOW_A_LARGE = 4, 2


def check_inserted_rows(overlap: Overlap, merged: Floats, revised: Flags, rows: Flags) -> None:
    """Refuse rows that crowd the store's, or seem to belong elsewhere. `rows` are those that would exist."""
    times, spacing = overlap.times, overlap.history.spacing
    if not len(inserted := np.flatnonzero(revised.any(axis=1) & ~overlap.stored)):
        return
    if not spacing.daily:
        staying = times[rows & overlap.stored]
        distance = np.abs(times[inserted, None] - staying).min(axis=1, initial=_DAY * spacing.days_a_row)
        if len(crowded := times[inserted[distance / _DAY < _LEAST_STEP * spacing.days_a_row]]):
            raise InputError(
                f"the store's rows are {spacing.name}, and the input has others between them: "
                f"{listing([*map(day_of, crowded)])}. Date the rows as before, or run into a new store."
            )
        return
    weekdays = weekday_of(times)
    for row in inserted[times[inserted] < overlap.history.time - _LATE][: _FEW_ROWS + 1].tolist():
        move, back = merged[row], merged[row + 1]
        undone = (np.abs(move) > _LARGE_MOVE * overlap.typical_change) & (
            np.abs(move + back) < np.abs(move) / 2
        )
        spike = overlap.quotes.spanning and 2 * undone.sum() > np.count_nonzero(~np.isnan(move))
        if len(inserted) <= _FEW_ROWS and (spike or weekdays[row] not in weekdays[overlap.stored]):
            raise InputError(
                f"the input has a row for {day_of(times[row])} that the store lacks, and it does not fit "
                "between its neighbours, so its date may be mistyped. Correct the date, or delete the row."
            )


def check_not_rescaled(overlap: Overlap, merged: Floats, revised: Flags) -> None:
    """Refuse levels that are rescaled as far back as the input goes, unless that is all their history."""
    first, columns = overlap.first, np.arange(len(overlap.first))
    suspects = revised[first, columns] & overlap.begun[first, columns] & (not overlap.quotes.are_moves)
    factors, certain = {}, []
    for column in np.flatnonzero(suspects).tolist():
        old, new = (each[overlap.quoted[:, column] & overlap.past, column] for each in (overlap.kept, merged))
        comparable = old * new > 0
        if not len(ratios := np.log(new[comparable] / old[comparable])):
            continue
        if abs(factor := np.median(ratios)) < _SMALLEST_FACTOR or np.ptp(ratios) > _ALIKE * abs(factor):
            continue
        factors[column] = factor
        step = np.median(np.abs(new - old)[comparable]) * max(np.exp(-factor), 1)
        large = abs(factor) > _LARGE_FACTOR and step > _LARGE_MOVE * overlap.typical_change[column]
        certain += [column] * (len(ratios) >= (_ROWS_THAT_SHOW_A_LARGE if large else _ROWS_THAT_SHOW_ANY))
    common = np.median(list(factors.values()) or 0)
    alike = [column for column, factor in factors.items() if abs(factor - common) < _ALIKE * abs(common)]
    wholesale = 2 * len(alike) > max(overlap.quoted.any(axis=0).sum(), 2)
    if rescaled := alike if wholesale and abs(common) > _LARGE_FACTOR else certain:
        raise InputError(
            f"the input has rescaled {listing([overlap.history.series[j] for j in rescaled])} from its first "
            "row on, so the store's earlier values would not fit. Give their whole history, or begin with a "
            "row that has not changed."
        )
    if wholesale:
        warn(
            f"most series are revised by a factor of {np.exp(common):.3g} from the input's first row on. If "
            "their earlier values were rescaled too, give the whole history."
        )
