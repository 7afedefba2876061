"""Hold a table's cells as they were written, with its header and its dates located."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sgdlm.errors import InputError
from sgdlm.inputs.reading.columns import decoded
from sgdlm.inputs.reading.text import Row


class NoRowsError(InputError):
    """A table without data, which a folder can do without."""


@dataclass(frozen=True)
class Grid:
    source: str
    name: str  # for a series that the table itself does not name
    head: list[Row]  # titles, then the header
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    date_column: int
    delimiter: str = ","
    unit: str = "line"
    field: str = ""  # what all its columns hold, where the container says so
    unterminated: bool = False  # The last row has no line end, so it may have been cut off.
    headless: bool = False  # Its headings are made up.

    def rows(self, keep: np.ndarray) -> "Grid":
        if keep.all():
            return self
        mask = pa.array(keep)
        return replace(
            self,
            columns=[decoded(column).filter(mask) for column in self.columns],
            lines=self.lines[keep],
            unterminated=self.unterminated and bool(keep[-1]),
        )

    def place(self, row: int, column: object) -> str:
        across = "series" if self.unit == "column" else "column"
        return f"{self.source}, {self.unit} {self.lines[row]}, {across} {column}"
