"""Print books' scores, and mark the targets that they miss."""

import numpy as np
import pandas as pd

from benchmarks.book_scores import ALL_BOOKS
from benchmarks.common import print_header, print_row

LEGEND = (
    "Pinball losses are multiples of the rival's, and ± is two standard errors. "
    "A figure with ? misses its target, and one with MISSED does so by more than that error."
)
_COLUMNS = {
    "beyond_99": "Beyond 99%, %",
    "beyond_97.5": "97.5%",
    "deviation": "Deviation over realised",
    "pinball_1": "Pinball at 1%",
    "pinball_2.5": "At 2.5%",
    "rival_beyond_99": "Rival beyond 99%",
}
_EACH_BOOK = {
    "beyond_99": (0.004, 0.017),
    "deviation": (0.85, 1.15),
    "pinball_1": (0, 1.05),
    "pinball_2.5": (0, 1.05),
}
_OVER_ALL = _EACH_BOOK | {"pinball_1": (0, 0.95), "pinball_2.5": (0, 0.95)}


def cell(value: float, error: float, target: tuple[float, float] | None, share_of: float = 0) -> str:
    """Show a ratio, or in percent a share of so many independent days."""
    nearest = float(np.clip(value, *target)) if target else value
    if share_of:  # A bootstrap of days with hardly any exceedances finds hardly any error.
        error = max(error, (nearest * (1 - nearest) / share_of) ** 0.5)
    mark = "" if value == nearest else " MISSED" if abs(value - nearest) > 2 * error else " ?"
    scale = 100 if share_of else 1
    return f"{scale * value:.2f} ± {2 * scale * error:.2f}{mark}"


def print_scores(title: str, table: pd.DataFrame, horizon: int) -> None:
    print_header(title, "Days", *_COLUMNS.values())
    for name, row in table.iterrows():
        targets, days = _OVER_ALL if name == ALL_BOOKS else _EACH_BOOK, int(row["days"])
        independent = days / horizon**0.5  # Overlapping periods are exceeded in runs of about that length.
        cells = (
            cell(row[column], row[f"{column}_error"], targets.get(column), independent * ("beyond" in column))
            for column in _COLUMNS
        )
        print_row(name, f"{days:,}", *cells)
