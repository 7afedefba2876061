"""Parse columns of numbers, with their decimal marks, thousands, currencies and percent signs."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sgdlm.config import DecimalMark
from sgdlm.cores import usable_cores
from sgdlm.errors import InputError
from sgdlm.inputs.reading.columns import decoded, is_text
from sgdlm.model.arrays import Flags, Floats

_ROWS_AT_ONCE = 2**17
_MISSING = r"^(|\.+|-+|–|—|\?|:|null|none|nan|nat|nd|n\.?[/.]?a\.?|<na>|\\n|#n/?a.*|#nv|#value!|#div/0!)$"
_LETTER_CODE = r"^\.?[A-Z]$"
_CURRENCY = r"(?:(?:US|[A-Z]{1,2})?\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD)"
_DECORATION = rf"{_CURRENCY}|[\s\p{{Zs}}'’\"]|%"
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
# Templates in which D is the decimal mark and T the thousands separator.
_GROUPED = r"^[-+]?[1-9]\d{0,2}(T\d{2,3})*T\d{3}(D\d*)?$"
_DECISIVE = r"^[-+]?(\d*D(\d{1,2}|\d{4,})([eE].*)?|(0?|\d{4,})D\d+|(\d+T)+\d{3}D\d+|\d+(T\d{3}){2,})$"


def _matches(column: pa.ChunkedArray, pattern: str, ignore_case: bool = False) -> pa.ChunkedArray:
    return pc.match_substring_regex(column, pattern, ignore_case=ignore_case)


def _any(column: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(_matches(column, pattern)).as_py())


def _pattern(template: str, decimal: str) -> str:
    return template.replace("D", f"[{decimal}]").replace("T", "[.]" if decimal == "," else "[,]")


def _undecorated(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Remove currency and percent signs, write negatives with a plain minus, and make missing cells null."""
    column = pc.utf8_trim_whitespace(decoded(column))
    column = pc.if_else(_matches(column, _MISSING, ignore_case=True), None, column)
    if not _any(column, r"[^-+\d.,eE]"):
        return column
    column = pc.replace_substring(pc.replace_substring_regex(column, _DECORATION, ""), "−", "-")
    column = pc.if_else(_matches(column, "^-?$"), None, column)
    return pc.replace_substring_regex(column, r"^\((.*)\)$", r"-\1")


def has_percent_signs(column: pa.ChunkedArray) -> bool:
    return is_text(column) and _any(pc.drop_null(decoded(column[:1000])), r"\d\s*%")


def with_percent_sign(column: pa.ChunkedArray) -> Flags:
    """Flag the rows that have a percent sign."""
    if not is_text(column):
        return np.zeros(len(column), bool)
    return pc.fill_null(pc.match_substring(decoded(column), "%"), False).to_numpy()


def holds_words(column: pa.ChunkedArray) -> bool:
    """Tell whether the column's first rows have more text than numbers."""
    if not is_text(column):
        return False
    numeric = _matches(_undecorated(column[:1000]), r"^[-+]?[\d.,]+([eE][-+]?\d+)?$")
    return numeric.null_count < len(numeric) and pc.mean(numeric).as_py() < 0.5


def find_decimal(
    columns: Sequence[pa.ChunkedArray], delimiter: str, fallback: DecimalMark | None, source: str
) -> DecimalMark | None:
    """Find the decimal mark from a number such as 1.5 or 1.234,56. Return None if no number has one."""
    texts = [column for column in columns if is_text(column)]
    marks: tuple[DecimalMark, ...] = (".", ",")
    for rows in (slice(200), slice(None)):
        for column in texts:
            cells = _undecorated(column[rows])
            votes = {mark: pc.sum(_matches(cells, _pattern(_DECISIVE, mark))).as_py() or 0 for mark in marks}
            if any(votes.values()):
                return max(marks, key=votes.__getitem__)
    if fallback:
        return fallback
    # Points in a file without semicolons are decimal points by every convention.
    doubtful = r"^[-+]?\d+[.,]\d{3}$" if delimiter == ";" else r"^[-+]?\d+,\d{3}$"
    for cells in map(_undecorated, texts):
        if examples := cells.filter(_matches(cells, doubtful))[:1].to_pylist():
            raise InputError(
                f"{source}: the mark in {examples[0]} may be for decimals or for thousands, and no other "
                "number tells. Pass --decimal , or --decimal . to name the decimal mark."
            )
    return None


def parse_numbers(
    column: pa.ChunkedArray,
    decimal: DecimalMark | None,
    place: Callable[[int], str],
    letter_codes: bool = False,
) -> Floats:
    """Return finite numbers, with NaN where missing. With `letter_codes`, a lone capital is missing too."""
    numbers = None
    if not is_text(column):
        if not (pa.types.is_integer(column.type) or str(column.type).startswith(("d", "float", "null"))):
            raise InputError(f"{place(0)}: holds {column.type}, not numbers. Convert or drop it.")
        numbers = pc.cast(column, pa.float64(), safe=False).to_numpy()
    elif decimal != ",":
        with suppress(pa.ArrowInvalid):
            numbers = _floats(decoded(column))
    if numbers is None:
        numbers = _parse_decorated(column, decimal or ".", place, letter_codes)
    if (infinite := np.flatnonzero(np.isinf(numbers))).size:
        raise _not_a_number(column, int(infinite[0]), place)
    return numbers


def _floats(column: pa.ChunkedArray) -> Floats:
    """Cast to floats. Threads take a long column piece by piece, to save memory."""
    if len(column) <= _ROWS_AT_ONCE:
        return pc.cast(column, pa.float64()).to_numpy()
    numbers = np.empty(len(column))

    def fill(start: int) -> None:
        rows = slice(start, start + _ROWS_AT_ONCE)
        numbers[rows] = _floats(column[rows])

    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(fill, range(0, len(column), _ROWS_AT_ONCE)))
    return numbers


def _parse_decorated(
    column: pa.ChunkedArray, decimal: str, place: Callable[[int], str], letter_codes: bool
) -> Floats:
    cells, thousands = _undecorated(column), "." if decimal == "," else ","
    if letter_codes:
        cells = pc.if_else(_matches(cells, _LETTER_CODE), None, cells)
    plain = pc.replace_substring(pc.replace_substring(cells, thousands, ""), decimal, ".")
    grouped = pc.or_(
        pc.invert(pc.match_substring(cells, thousands)), _matches(cells, _pattern(_GROUPED, decimal))
    )
    if (bad := pc.index(pc.and_(grouped, _matches(plain, _PLAIN)), False).as_py()) >= 0:
        raise _not_a_number(column, bad, place)
    return _floats(plain)


def _not_a_number(column: pa.ChunkedArray, row: int, place: Callable[[int], str]) -> InputError:
    cell = str(column[row].as_py())
    way_out = "pass --decimal" if "," in cell or "." in cell else "leave the cell empty"
    return InputError(f"{place(row)}: {cell!r:.40} is not a finite number. Correct it, or {way_out}.")
