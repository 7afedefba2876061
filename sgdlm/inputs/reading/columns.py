"""Handle Arrow columns of text, plain or encoded as a dictionary of texts and an index for each row.

An encoded column has no nulls, and its dictionary lists just its own texts, in the order of their first rows.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

ENCODED = pa.dictionary(pa.int32(), pa.string())


def is_text(column: pa.ChunkedArray) -> bool:
    return column.type in (pa.string(), pa.large_string(), ENCODED)


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(pa.string()) if column.type == ENCODED else column


def with_one_dictionary(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Merge the dictionaries that the parser gives each block, or decode a column with blank cells."""
    if column.type != ENCODED or column.null_count:
        return decoded(column)
    return pa.chunked_array([column.combine_chunks()])


def encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    if column.type == ENCODED:
        return column.chunk(0)
    return pc.dictionary_encode(column, null_encoding="encode").combine_chunks()


def distinct(column: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Return each row's index among the column's distinct texts, and those texts."""
    cells = encoded(column)
    return cells.indices.to_numpy(), texts_of(cells.dictionary)


def texts_of(column: pa.ChunkedArray | pa.Array) -> list[str]:
    """Return the cells as trimmed text, with "" for a null."""
    return pc.utf8_trim_whitespace(pc.cast(column, pa.string())).fill_null("").to_pylist()


def has_cells(column: pa.ChunkedArray) -> np.ndarray:
    """Flag the rows that are not blank."""
    if is_text(column):
        return pc.fill_null(pc.match_substring_regex(decoded(column), r"\S"), False).to_numpy()
    return pc.is_valid(column).to_numpy()


def whole_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return the cells as integers, or None unless every cell is one."""
    try:
        numbers = pc.cast(pc.utf8_trim_whitespace(decoded(column)) if is_text(column) else column, pa.int64())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    return None if numbers.null_count else numbers.to_numpy()
