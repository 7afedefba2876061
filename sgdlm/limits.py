"""Sizes well above real use, beyond which a request is refused before it can exhaust the memory."""

from sgdlm.errors import InputError

MAX_SERIES = 50_000
MAX_ROWS = 100_000_000
MAX_CELLS = 250_000_000  # days × series
MAX_UNPACKED_BYTES = 2**31
MAX_DRAWN_VALUES = 10**9  # in memory at once
MAX_IMPORTANCE_DRAWS = 2**24
MAX_PARTICLES = 2**27
MAX_SEASONS, MAX_PERIOD = 4, 4000
MAX_LAGS = 250
MAX_FACTORS = 100
MAX_PARENTS = 1_000
MIN_TRAINING_DAYS = 20

_SMALLEST_BATCH = 1024  # of draws


def _check(size: int, limit: int, what: str, way_out: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is above the limit of {limit:,}. {way_out}")


def check_unpacked(source: str, size: int) -> None:
    _check(size, MAX_UNPACKED_BYTES, f"{source}, unpacked bytes", "Keep fewer series, days or columns.")


def check_table(source: str, rows: int, series: int) -> None:
    _check(series, MAX_SERIES, f"{source}, series", "Keep fewer series.")
    _check(rows, MAX_ROWS, f"{source}, rows", "Keep fewer days.")
    _check(rows * series, MAX_CELLS, f"{source}, rows × series", "Keep fewer series or days.")


def check_draws(draws: int, series: int, horizon: int) -> None:
    """For summaries, which need only a batch of the draws at a time."""
    _check(draws, MAX_DRAWN_VALUES, "draws", "Lower --draws.")
    what = f"series × horizon ({series:,} × {horizon:,})"
    _check(series * horizon, MAX_DRAWN_VALUES // min(draws, _SMALLEST_BATCH), what, "Lower --horizon.")


def check_paths(draws: int, series: int, horizon: int) -> None:
    """For draws that are all handed over."""
    what = f"draws × series × horizon ({draws:,} × {series:,} × {horizon:,})"
    _check(draws * series * horizon, MAX_DRAWN_VALUES, what, "Lower draws or horizon.")
