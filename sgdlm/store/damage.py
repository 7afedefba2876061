"""Saying which of a store's files are damaged, which days they hold, and how to recover."""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sgdlm.errors import InputError
from sgdlm.store.chunk_files import Index, decoded, file_name, read_file, region_of
from sgdlm.store.metadata import Metadata, chunk_shape_of, read_node
from sgdlm.store.root import STATE_GROUP, read_any_root
from sgdlm.store.schema import COORDINATES
from sgdlm.wording import listing


class Fault(NamedTuple):
    name: str  # of a variable, a coordinate, or the group of states
    rows: range  # that the file holds, or the one that a state follows
    problem: str


class DamageError(InputError):
    """A store's file is not what was committed. No caller may go on as if the store merely lacked it."""

    faults: Sequence[Fault] = ()


def chunk_fault(directory: Path, array: Metadata, index: Index, problem: str) -> Fault:
    """`problem` follows the file's name, as "is missing" does."""
    if not directory.is_dir():
        return Fault(directory.name, range(array["shape"][0]), "its folder is missing")
    rows = region_of(array, index)[0]
    return Fault(directory.name, range(rows.start, rows.stop), f"{file_name(array, index)} {problem}")


def damaged_state(store: Path, digest: str, problem: str) -> DamageError:
    kept = [rows for rows, each in read_any_root(store).checkpoints.items() if each == digest]
    rows = min(kept or (read_node(store / "time") or {}).get("shape", [0]))
    return damaged(store, [Fault(STATE_GROUP, range(rows - 1, rows), f"{problem} ({digest}.npz)")])


def damaged(store: Path, faults: Sequence[Fault]) -> DamageError:
    """Make the error for all damage. It begins with the earliest fault, which decides the way out."""
    first, *others = sorted(dict.fromkeys(faults), key=lambda fault: (_whole_rows(fault), fault.name))
    if first.name == STATE_GROUP:
        found = f"the saved state is {first.problem} {_days(store, [first])}."
    else:
        found = f"a chunk is missing or damaged {_days(store, [first])} ({first.problem})."
    names = dict.fromkeys(fault.name for fault in others)
    spans = [f"{name} {_days(store, [each for each in others if each.name == name])}" for name in names]
    more = f" There is more damage in {listing(spans)}." if spans else ""
    error = DamageError(f"{store / first.name}: {found}{more} {_way_out(store, _whole_rows(first))}")
    error.faults = faults
    return error


def overwritten(store: Path, rows: Mapping[str, range]) -> DamageError:
    """Report whole chunks that hold other values than were committed. `rows` are theirs, by variable."""
    spans = [f"{name} {_days(store, [Fault(name, each, '')])}" for name, each in rows.items()]
    return DamageError(
        f"{store}: another program overwrote {listing(spans)}, as to_zarr does with a variable of the same "
        "name. Write the original values back or restore a backup; or, if only later rows were changed, "
        "`sgdlm rewind` to before them."
    )


def _whole_rows(fault: Fault) -> int:
    """Count the rows that can be read without the file. A store does not open without its labels."""
    return 0 if fault.name in COORDINATES else max(fault.rows.start, 0)


def _days(store: Path, faults: Sequence[Fault]) -> str:
    name = faults[0].name
    start, last = min(each.rows.start for each in faults), max(each.rows.stop for each in faults) - 1
    if name in COORDINATES:
        return "for every day"
    if last < 0:
        return "for the end of training"
    ends = dict.fromkeys(_day(store, row) or f"row {row + 1:,}" for row in (max(start, 0), last))
    return f"for {' to '.join(ends)}"


def _way_out(store: Path, whole_rows: int) -> str:
    restore = "Restore what is damaged from a backup that has those days"
    with suppress(InputError):
        # A baseline's store has no checkpoints to rewind from.
        if whole_rows and read_any_root(store).checkpoints and (day := _day(store, whole_rows - 1)):
            command = f"sgdlm rewind {shlex.quote(str(store))} --to {day} --out NEW"
            return f"{restore}, or copy the days before them with `{command}` and run on into NEW."
    return f"{restore}, or move the store away and make it again from the whole input."


def _day(store: Path, row: int) -> str | None:
    """Return a row's date, unless the dates are damaged too."""
    with suppress(OSError, ValueError):
        if (array := read_node(store / "time")) and row < array["shape"][0]:
            band, place = divmod(row, chunk_shape_of(array)[0])
            if content := read_file(store / "time", array, (band,)):
                return str(decoded("time", array, content)[place].astype("datetime64[D]"))
    return None
