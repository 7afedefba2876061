"""Whether a chunk that has neither a file nor a checksum was lost, or only ever held fill.

Rows that were written before commits recorded checksums must be judged by the store's other variables. Their
chunks have no file where series or slots came later, or where Zarr rewrote them and found only fill.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from sgdlm.inputs.status import Status
from sgdlm.store.chunk_files import Index, decoded, file_name, holds_values, indices, read_file, region_of
from sgdlm.store.metadata import Metadata, chunk_counts, read_node
from sgdlm.store.schema import COORDINATES

_OF_DATA = ("observed", "status", "predictor_value")
_OF_EVERY_DAY = ("log_score", "observed_count", "recoupling")
_FORECASTS = ("forecast_mean", "forecast_sd", "forecast_quantile")
_SCORES = ("pit", "market_pit")
_HOLDING_RETURNS = ("holding_return", "market_holding_return")
_HOLDING_ROWS = ("holding_rows", "market_holding_rows")
_DIAGNOSTICS = ("ess", "entropy", "sign_flips")
_PARENTS = ("coefficient", "parent")
# By variable, those that have a value only where it has one. The rest are issued with the forecasts.
_WITNESSES = {
    **dict.fromkeys((*_SCORES, "portfolio_return"), _SCORES),
    **dict.fromkeys(_HOLDING_RETURNS, _HOLDING_RETURNS),
    **dict.fromkeys(_HOLDING_ROWS, _HOLDING_ROWS),
    **dict.fromkeys(_DIAGNOSTICS, _DIAGNOSTICS),
    **dict.fromkeys(_PARENTS, _PARENTS),
}
_ADDED_BY_UPGRADES = (
    *("cumulative_quantile", "target_time", *_HOLDING_RETURNS, *_HOLDING_ROWS),
    *("holding_value_at_risk", "market_holding_value_at_risk"),
)


def was_lost(directory: Path, array: Metadata, index: Index) -> bool:
    store, name = directory.parent, directory.name
    if name in COORDINATES or name in _OF_EVERY_DAY or not directory.is_dir():
        return True
    cells = dict(zip(array["dimension_names"], region_of(array, index), strict=True))
    if name in _OF_DATA and not any(index[1:]):
        return True
    idle = int(Status.NOT_LISTED | Status.DELISTED | (0 if name in _OF_DATA else Status.WARMING_UP))
    if flags := _parts(store / "status", cells):
        live = any((part & idle == 0).any() for part in flags)
    else:  # The first series have been there from the start.
        live = not any(index[1:]) or _has_values(store / "observed", cells)
    if not live:
        return False
    witnesses = _WITNESSES.get(name, (*_FORECASTS, "market_pit"))
    return name in _OF_DATA or any(_has_values(store / each, cells) for each in witnesses)


def bands_before_upgrade(directory: Path, array: Metadata) -> int:
    """Count the chunks along time that precede the first file, if an upgrade may have added the variable."""
    if directory.name not in _ADDED_BY_UPGRADES:
        return 0
    others = [0] * (len(array["shape"]) - 1)
    files = {file.name for file in directory.glob("*")}
    return next((at for at in range(chunk_counts(array)[0]) if file_name(array, (at, *others)) in files), 0)


def _has_values(directory: Path, cells: Mapping[str, slice]) -> bool:
    return any(holds_values(directory.name, part) for part in _parts(directory, cells))


def _parts(directory: Path, cells: Mapping[str, slice]) -> list[np.ndarray]:
    """Read a variable's values within `cells`, which go by dimension: a part for each readable chunk."""
    if not (array := read_node(directory)):
        return []
    wanted = [
        cells.get(dim, slice(0, size))
        for dim, size in zip(array["dimension_names"], array["shape"], strict=True)
    ]
    parts = []
    for index in indices(array, wanted[0].start, wanted[0].stop):
        within = tuple(
            slice(max(want.start - has.start, 0), min(want.stop, has.stop) - has.start)
            for want, has in zip(wanted, region_of(array, index), strict=True)
        )
        if all(each.start < each.stop for each in within):
            with suppress(OSError, ValueError):  # Whoever reads that chunk reports it.
                if content := read_file(directory, array, index):
                    parts.append(decoded(directory.name, array, content)[within])
    return parts
