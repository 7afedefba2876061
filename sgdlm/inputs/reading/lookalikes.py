"""A short cut for a folder's files of one series each: what was found out about one holds for those like it.

It takes only files with the same header, dates already met, and plain numbers. Any other goes the long way.
"""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sgdlm.inputs.reading import names
from sgdlm.inputs.reading.columns import distinct
from sgdlm.inputs.reading.dates import parse_dates
from sgdlm.inputs.reading.grid import Grid
from sgdlm.inputs.reading.table import Table
from sgdlm.inputs.reading.text import after_lines


class Lookalikes:
    def __init__(self, column: str | None) -> None:
        self._column = column
        self._model: Table | None = None
        self._days: dict[str, np.datetime64] = {}

    def learn(self, text: bytes, grid: Grid, table: Table) -> None:
        """From a file that went the long way. `table` is not yet interpreted."""
        if table.value_column is None or grid.delimiter != "," or table.found.decimal != "." or grid.headless:
            return
        if (
            grid.unit != "line"
            or len(grid.columns)
            != text[after_lines(text, grid.head[-1][0]) :].partition(b"\n")[0].count(b",") + 1
        ):
            return
        if self._model and self._model.found != table.found:
            self._days = {}
        self._model, self._lines = table, grid.head[-1][0]
        self._head = _pattern(
            text[: after_lines(text, self._lines)], table.series[0].encode(), table.series != [grid.name]
        )
        keys = list(map(str, range(len(grid.columns))))
        types = {keys[grid.date_column]: pa.string(), keys[table.value_column]: pa.float64()}
        self._reading = arrow_csv.ReadOptions(column_names=keys, use_threads=False)
        self._parsing = arrow_csv.ParseOptions(ignore_empty_lines=False)
        self._converting = arrow_csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=["", "null"]
        )
        texts = distinct(grid.columns[grid.date_column])[1]
        self._days |= zip(texts, parse_dates(texts, str, table.found.date_order)[0], strict=True)
        self._known = pa.array(list(self._days)), np.array(list(self._days.values()))

    def read(self, text: bytes, source: str, name: str) -> Table | None:
        if not (self._model and text.endswith(b"\n") and (head := self._head.match(text))):
            return None
        name = head["name"].decode() if head.lastgroup else name
        if head.lastgroup and (
            names.key(name) in names.FIELDS or self._model.series == [self._column] != [name]
        ):
            return None
        with suppress(pa.ArrowInvalid):
            body = pa.BufferReader(pa.py_buffer(text)[head.end() :])
            dates, values = arrow_csv.read_csv(body, self._reading, self._parsing, self._converting).columns
            return self._table(self._model, dates.combine_chunks(), values.to_numpy(), source, name)
        return None

    def _table(
        self, model: Table, dates: pa.Array, values: np.ndarray, source: str, name: str
    ) -> Table | None:
        texts, days = self._known
        if not dates.equals(texts):
            if (places := pc.index_in(dates, texts)).null_count:
                return None
            days = days[places.to_numpy()]
        rows, first = np.argsort(days, kind="stable"), self._lines + 1
        if not len(rows) or not np.diff(days := days[rows]).all() or np.isinf(values).any():
            return None

        def place(day: int, _: int) -> str:
            return f"{source}, line {first + rows[day]}"

        return replace(
            model,
            source=source,
            days=days,
            series=[name],
            numbers=values[rows, None],
            percent_signs=False,  # Its numbers are plain, whatever the model's were.
            signed_cells=lambda: np.zeros((len(days), 1), bool),
            place=place,
        )


def _pattern(head: bytes, name: bytes, named_within: bool) -> re.Pattern[bytes]:
    """If the header names the series, any plain name may stand in its place."""
    first, *rest = re.split(rb"(?<![^,\n])" + re.escape(name) + rb"(?![^,\r\n])", head)
    if not rest:
        return re.compile(b"(?!)" if named_within else re.escape(head))
    return re.compile(
        re.escape(first) + rb"(?P<name>[\w.^][\w.^=-]*)" + b"(?P=name)".join(map(re.escape, rest))
    )
