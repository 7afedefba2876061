"""Read the files of a folder, or the parts of one file, and join them into one table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sgdlm import limits
from sgdlm.errors import InputError, warn
from sgdlm.inputs.reading.delimited import grids_of_text
from sgdlm.inputs.reading.grid import Grid, NoRowsError
from sgdlm.inputs.reading.meaning import check_signs_alike, interpreted
from sgdlm.inputs.reading.objects import grids_of_object
from sgdlm.inputs.reading.options import Caller, ReadOptions
from sgdlm.inputs.reading.preview import check_preview
from sgdlm.inputs.reading.sources import find_files, grids_of_container, is_container, name_of
from sgdlm.inputs.reading.table import Table, table_of
from sgdlm.inputs.reading.text import read_text
from sgdlm.wording import listing

Named = tuple[str, Table]  # with the name of its file, or of its part


def table_of_object(source: object, options: ReadOptions, fallback: ReadOptions, caller: Caller) -> Table:
    return _joined(_tables(grids_of_object(source, options), options, fallback, caller), "the table", None)


def table_of_files(path: Path, options: ReadOptions, fallback: ReadOptions, caller: Caller) -> Table:
    files = find_files(path)
    tables, empty = list[Named](), dict[Path, NoRowsError]()
    days, series = set[object](), set[str]()
    for file in files:
        try:
            own = _tables_of_file(file, options, fallback, caller)
        except NoRowsError as error:
            empty[file] = error
            continue
        tables += own
        for _, table in own:
            days.update(table.days.tolist())
            series.update(table.series)
        limits.check_table(f"{path} as far as {file.name}", len(days), len(series))
    if not tables:
        raise empty[files[0]]
    _warn_of_empty(list(empty))
    check_signs_alike([table for _, table in tables], options)
    return _joined(tables, str(path), None if options.column in (fallback.series or ()) else options.column)


def _tables_of_file(file: Path, options: ReadOptions, fallback: ReadOptions, caller: Caller) -> list[Named]:
    if is_container(file):
        return _tables(grids_of_container(file, options), options, fallback, caller)
    preview = partial(check_preview, str(file), options, fallback)
    text, encoding = read_text(file, options.encoding, fallback, preview)
    tables = _tables(grids_of_text(text, str(file), name_of(file)), options, fallback, caller)
    notes = [] if encoding == "ascii" or encoding.startswith("utf") else [f"encoding: {encoding}"]
    return [(name, replace(table, notes=table.notes + notes)) for name, table in tables]


def _tables(grids: list[Grid], options: ReadOptions, fallback: ReadOptions, caller: Caller) -> list[Named]:
    filled = [grid for grid in grids if len(grid.lines)]
    _warn_of_empty([grid.name for grid in grids if filled and not len(grid.lines)])
    return [
        (grid.name, interpreted(table_of(grid, options, fallback), options, fallback, caller))
        for grid in filled or grids
    ]


def _warn_of_empty(parts: Sequence[object]) -> None:
    if parts:
        warn(f"left out, with no rows: {listing(parts)}.")


def _joined(named: list[Named], source: str, column: str | None) -> Table:
    tables = [table for _, table in named]
    if len({table.found.values == "prices" for table in tables}) > 1:
        raise InputError(f"{source}: some files hold prices and others returns. Pass --values or --column.")
    if len(tables) == 1:
        return tables[0]
    # Files with the same `column` on the same days are instruments, and not stretches of one series.
    if all(table.series == [column] for table in tables):
        days = np.concatenate([table.days for table in tables])
        if len(days) > 1.5 * len(np.unique(days)):
            tables = [replace(table, series=[name]) for name, table in named]
    return _merged(tables, source)


def _merged(tables: Sequence[Table], source: str) -> Table:
    """Align tables of different series, or of different days. Refuse values that conflict."""
    days = np.unique(np.concatenate([table.days for table in tables]))
    names = dict.fromkeys(name for table in tables for name in table.series)
    series = {name: j for j, name in enumerate(names)}
    limits.check_table(source, len(days), len(series))
    numbers = np.full((len(days), len(series)), np.nan)
    for table in tables:
        cells = np.ix_(np.searchsorted(days, table.days), np.array([series[name] for name in table.series]))
        known = numbers[cells]
        if (clashes := np.argwhere(np.abs(known - table.numbers) > 0)).size:
            raise InputError(
                f"{table.place(*clashes[0])}: an earlier file has another value. Keep one of them. "
                "If each file is one instrument, pass --column with the heading of its close."
            )
        numbers[cells] = np.where(np.isnan(known), table.numbers, known)
    notes = [f"{len(tables):,} files", *dict.fromkeys(note for table in tables for note in table.notes)]
    merged = replace(tables[0], source=source, days=days, series=list(series), numbers=numbers, notes=notes)
    return replace(merged, percent_signs=all(table.percent_signs for table in tables))
