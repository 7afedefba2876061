"""Take the first of several tables that a file holds one below the other, as Ken French's files do."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from sgdlm.errors import warn
from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.dates import Form, form_of
from sgdlm.inputs.reading.text import Row, after_lines, cell_of, split_rows

_MOST_BREAKS, _MOST_ROWS_BETWEEN, _BYTES_BETWEEN = 1000, 8, 2**18
_BLOCK_BYTES = 2**19


def first_table(
    text: bytes, delimiter: str, rows: list[Row], first: int, date_column: int, source: str
) -> bytes:
    """Cut the text where another table, and not just a page, begins. Data start at `rows[first]`."""
    if not first:
        return text
    (line, header), form = rows[first - 1], form_of(rows[first][1][date_column]) or Form.DAY
    start, long = after_lines(text, line), any(names.key(heading) in names.IDS for heading in header)
    heading = (header[0] + delimiter).encode() if header[0] else b"\n"
    for place in islice(_breaks(text, after_lines(text, rows[first][0]) - 1, heading), _MOST_BREAKS):
        between = split_rows(text[place : place + _BYTES_BETWEEN], delimiter, source)
        later = list(islice(between, _MOST_ROWS_BETWEEN))
        dated = next((index for index, row in enumerate(later) if form_of(cell_of(row, date_column))), 0)
        if not dated or len(own := _filled(later[dated - 1][1])) < 2:
            continue
        day = cell_of(later[dated], date_column)
        has_values = any(re.fullmatch(r"[-+]?\d*[.,]\d+", cell) for cell in own)
        if has_values or own[date_column:][:1] != header[date_column:][:1]:
            continue
        titled = dated > 1 and not long
        same_days = titled and text.find(day.encode(), start, place) >= 0
        new_title = titled and first > 1 and _is_new_title(later[dated - 2][1][0], rows[: first - 1])
        if own != _filled(header) or same_days or new_title or (form_of(day) or form).unit is not form.unit:
            line = text.count(b"\n", 0, place) + later[0][0]
            warn(
                f"{source}, line {line}: another table begins, and only "
                "the first is read. To read another, save it as a file of its own."
            )
            return text[:place]
    return text


def _is_new_title(title: str, titles: list[Row]) -> bool:
    is_page = re.search(r"\d$|contin", title, re.IGNORECASE)
    return not is_page and all(title != cells[0] for _, cells in titles)


def _breaks(text: bytes, start: int, heading: bytes) -> Iterator[int]:
    """Yield the offsets of the lines that are blank, or begin with `heading`."""
    pattern = re.compile(rb"\n(?=[ \t,;|]*\r?\n|" + re.escape(heading) + rb")")
    codes, opens_break = np.frombuffer(text, np.uint8), np.isin(np.arange(256), [*b" \t,;|\r\n", heading[0]])
    for first in range(max(start, 0), len(text), _BLOCK_BYTES):
        # Most blocks are cleared by their lines' first bytes, much faster than by the pattern.
        block = codes[first : first + _BLOCK_BYTES + 1]
        if opens_break.take(block.take(np.flatnonzero(block[:-1] == 10) + 1)).any():
            places = (match.end() for match in pattern.finditer(text, first, first + 2 * _BLOCK_BYTES))
            yield from (place for place in places if place <= first + _BLOCK_BYTES)


def _filled(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]
