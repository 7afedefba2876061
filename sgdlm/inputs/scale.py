"""Check against a store whether new returns are in percent, which a few rows alone cannot show."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sgdlm.errors import InputError, warn
from sgdlm.inputs.quotes import Quotes

_RECENT_ROWS = 60
# Ratios of two readings of a return. A hundredfold simple return is not quite a hundredfold log-return.
_SAME, _HUNDREDFOLD = (0.8, 1.25), (40, 250)
# Multiples of the usual size. The first is halfway to a hundredfold; a crash stays below the second.
_WARN_ABOVE, _REFUSE_ABOVE = 10, 30
_MANY = 10  # Fewer returns may well be all tiny or all huge by chance.

_SAY_DECIMAL = "set percent = false in the settings"


def overlap_ratio(quotes: Quotes, observed: xr.DataArray) -> float:
    """Return the median ratio of the input's returns to the stored ones of the same days, or NaN."""
    if quotes.in_percent is None:
        return np.nan
    given, stored = xr.align(quotes.observed, observed, join="inner", copy=False)
    return _median(_ratios(given[-_RECENT_ROWS:].values, stored[-_RECENT_ROWS:].values))


def is_misread(quotes: Quotes, overlap: float, stated: bool) -> bool:
    """Tell whether the overlap shows that the other scale is right. If the user `stated` this one, refuse."""
    size = 1 / overlap if quotes.in_percent and overlap else overlap
    if not _HUNDREDFOLD[0] < size < _HUNDREDFOLD[1]:
        return False
    if stated or quotes.percent_signs:
        what, remedy = ("smaller", "--percent") if quotes.in_percent else ("larger", "percent = false")
        raise InputError(
            f"the input's returns are 100 times {what} than the store's of the same dates. If the store is "
            f"right, drop {'the percent signs' if quotes.percent_signs else remedy}. Else use a new store."
        )
    return True


def check_size(later: Quotes, past: np.ndarray, series: Sequence[str], overlap: float, stated: bool) -> None:
    """Refuse or warn of new returns that would fit the `past` ones (rows, series) better on the other scale.

    A run that is right must not be stopped, so only the plainest case is refused, and never a `stated` scale.
    """
    if later.in_percent is None or later.percent_signs:
        return
    moves = np.ma.masked_equal(np.abs(np.nan_to_num(past[-_RECENT_ROWS:])), 0)
    usual = np.ma.filled(np.ma.median(moves, axis=0), np.nan)
    sizes = np.abs(_ratios(later.observed.reindex(series=list(series)).values, usual))
    off = 1 / _median(sizes) if later.in_percent else _median(sizes)
    plain, confirmed = off > _REFUSE_ABOVE and sizes.size >= _MANY, _SAME[0] < overlap < _SAME[1]
    if not (plain if stated or confirmed else off > _WARN_ABOVE):
        return
    scale, way = ("percentages", "smaller") if later.in_percent else ("decimals", "larger")
    problem = f"read as {scale}, the new returns are {off:,.0f} times {way} than is usual in this store."
    if plain and not stated:
        if later.in_percent:
            remedy = "write them as the earlier rows are" if confirmed else _SAY_DECIMAL
            raise InputError(f"{problem} If they are decimals, {remedy}. If not, pass --percent.")
        if not confirmed:
            raise InputError(f"{problem} If they are percentages, pass --percent. If not, {_SAY_DECIMAL}.")
    first = later.observed["time"].values[0].astype("datetime64[D]")
    advice = f"They are taken as read. If their scale is wrong, give the rows from {first} on again."
    warn(f"{problem} {advice}")


def _ratios(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Divide, and drop the zeros and gaps, which are the same on either scale."""
    with np.errstate(all="ignore"):
        ratios = above / below
    return ratios[np.isfinite(ratios) & (ratios != 0)]


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if values.size else np.nan
