"""Committing days to a store.

A commit writes chunks and states that the root does not yet mention, syncs them, and then replaces the root
zarr.json by one rename. Until that rename readers see the old store, and after it the new one. A new store
is built in a sibling directory and renamed into place whole.
"""

import errno
import shutil
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from sgdlm.errors import InputError, SgdlmError
from sgdlm.store import additions, chunks, integrity, lock, publishing
from sgdlm.store.blocks import check_follows, check_same_variables
from sgdlm.store.durable import sync_to_disk
from sgdlm.store.metadata import METADATA_FILE, Metadata, other_keys
from sgdlm.store.overlapping import for_each
from sgdlm.store.root import STATE_GROUP, Root, StorePath, is_vacant, local_path, read_any_root, read_root
from sgdlm.store.schema import COORDINATES
from sgdlm.store.states import NO_CHECKPOINTS, SavedState, remove_state, write_state


class StoreWriter:
    """The one writer of the store at `path`, for the length of a `with` block.

    Another thread may commit. The block does not end, nor free the lock, while a commit is being written.
    """

    def __init__(self, path: StorePath) -> None:
        self._shown = local_path(path)
        self._path = self._shown.resolve()
        self._staging = self._path.parent / f".{self._path.name}.sgdlm-staging"
        self._locked = False
        self._cleanup = ExitStack()
        self._interrupted = False
        self._busy = threading.RLock()

    @property
    def exists(self) -> bool:
        return (self._path / METADATA_FILE).is_file()

    def __enter__(self) -> Self:
        with _explained(self._shown), ExitStack() as cleanup:
            while not self._locked:
                self._try_lock(cleanup)
            self._clear_leftovers()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with self._busy:
                self._cleanup.close()
        except BaseException:
            self.__exit__()  # Ctrl-C may have ended the wait, but not the commit.
            raise

    def commit(
        self,
        block: xr.Dataset,
        state: SavedState,
        checkpoints: Mapping[int, SavedState] = NO_CHECKPOINTS,
        *,
        relabel: bool = False,
    ) -> None:
        """Append `block` and save the `state` that follows it: all of it, or nothing.

        `checkpoints` are states to keep for good, by the number of rows that precede them. With `relabel`,
        the block's labels of series and node replace the stored ones, position by position.
        """
        if not self.exists:
            self.create([(block, state, checkpoints)])
            return
        with self._writing():
            root = read_root(self._path)
            if root.rewritten:
                root = publishing.settle(self._path, root)
            _write_commit(self._path, root, block, state, checkpoints, relabel)

    def create(
        self,
        commits: Iterable[tuple[xr.Dataset, SavedState, Mapping[int, SavedState]]],
        additions_of: tuple[Path, Root] | None = None,
    ) -> None:
        """Make a new store, which appears only once it has all of these commits.

        It also gets what users added to the store `additions_of`, whose first rows and series it must have.
        """
        if self.exists:
            raise InputError(f"{self._shown} already exists. Give a new path.")
        with self._writing():
            for earlier, commit in enumerate(commits):
                _write_commit(self._staging, read_root(self._staging) if earlier else None, *commit)
            if additions_of:
                root, attrs = read_root(self._staging), additions_of[1].user_attrs
                nodes = additions.copy_into(self._staging, root.sizes, *additions_of)
                publishing.publish(self._staging, replace(root, user_attrs=attrs, user_nodes=nodes))
            self._staging.replace(self._path)
            sync_to_disk(self._path.parent)

    def restate(
        self,
        old: Root,
        attrs: Metadata,
        blank: Mapping[str, xr.Variable],
        state: SavedState,
        checkpoints: Iterable[tuple[int, SavedState]],
    ) -> None:
        """Give the rows of the commit `old` other attributes and states: all of it, or nothing.

        `blank` are further variables, which hold only their fill, and the coordinates that they need.
        """
        store = self._path
        with self._writing():
            old = publishing.settle_arrays(store, old)
            kept = {rows: write_state(store, saved) for rows, saved in checkpoints}
            latest = write_state(store, state)
            sync_to_disk(store / STATE_GROUP)
            added = {name: _blank_array(store / name, variable) for name, variable in blank.items()}
            sync_to_disk(store)
            root = replace(old, attrs=attrs, arrays=old.arrays | added, state=latest, checkpoints=kept)
            root = integrity.sealed(store, root)
            publishing.publish(store, root)
            publishing.remove_leftovers(store, root)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._busy, _explained(self._shown):
            if not self._locked:
                raise RuntimeError("commit needs the lock: use StoreWriter in a `with` block")
            if self._interrupted:
                self._clear_leftovers()
            self._interrupted = True
            yield
            self._interrupted = False

    def _try_lock(self, cleanup: ExitStack) -> None:
        """Lock the store, or the staging directory if there is no store yet."""
        vacant = is_vacant(self._path)
        if vacant:
            # Each is removed on the way out if it is still empty.
            for directory in [*reversed(self._path.parents), self._staging]:
                if not directory.is_dir():
                    directory.mkdir(exist_ok=True)
                    cleanup.callback(_remove_if_empty, directory)
        else:
            read_any_root(self._shown)
        if not (held := lock.acquire(self._staging if vacant else self._path, self._shown)):
            return
        cleanup.callback(held.release)
        if vacant and not is_vacant(self._path):
            # Another writer finished the store in the meantime.
            shutil.rmtree(self._staging, ignore_errors=True)
            held.release()
            return
        self._locked = True
        cleanup.callback(self._tidy_up)

    def _tidy_up(self) -> None:
        self._locked = False
        # What cannot be tidied now is tidied by the next writer, and must not hide the first error.
        with suppress(OSError):
            if self.exists:
                (self._path / lock.LOCK_FILE).unlink()
            else:
                self._clear_staging()
                (self._staging / lock.LOCK_FILE).unlink()
                self._staging.rmdir()

    def _clear_leftovers(self) -> None:
        if not self.exists:
            self._clear_staging()
        elif (root := read_any_root(self._path)).current:
            publishing.settle(self._path, root)

    def _clear_staging(self) -> None:
        """Empty the staging directory of all but the lock."""
        for entry in list(self._staging.iterdir()):
            if entry.is_dir():
                shutil.rmtree(entry)
            elif entry.name != lock.LOCK_FILE:
                entry.unlink()


def _write_commit(
    store: Path,
    old: Root | None,
    block: xr.Dataset,
    state: SavedState,
    checkpoints: Mapping[int, SavedState],
    relabel: bool = False,
) -> None:
    if old:
        check_same_variables(block, old.arrays)
        additions.check_lengths(store, additions.user_nodes(store, old), old)
    labels = _stored_labels(store, old) if old else {}
    check_follows(block, labels, relabel)
    rows = (old.rows if old else 0) + block.sizes["time"]
    if not all(0 <= count <= rows for count in checkpoints):
        raise ValueError(f"checkpoints at rows {sorted(checkpoints)} do not all lie within {rows} rows")

    variables = {str(name): variable for name, variable in block.variables.items()}

    def append(name: str) -> Metadata:
        return _append_array(
            store / name, old.arrays[name] if old else None, variables[name], labels.get(name)
        )

    (store / STATE_GROUP).mkdir(exist_ok=True)
    latest = write_state(store, state)
    kept = {
        int(at): latest if saved is state else write_state(store, saved) for at, saved in checkpoints.items()
    }
    sync_to_disk(store / STATE_GROUP)
    arrays = for_each(variables, append)
    # A block may repeat the attributes that the store was opened with, the user's among them.
    theirs = old.user_attrs if old else {}
    attrs = {name: value for name, value in block.attrs.items() if (name, value) not in theirs.items()}
    theirs = {name: value for name, value in theirs.items() if name not in attrs}
    root = Root(attrs, arrays, latest, (old.checkpoints if old else {}) | kept, user_attrs=theirs)
    root = integrity.sealed(store, root, {name: variable.values for name, variable in variables.items()})
    publishing.publish(store, publishing.with_additions(store, root))
    if old:
        remove_state(store, old.state, root)


def _append_array(
    directory: Path, old: Metadata | None, block: xr.Variable, labels: np.ndarray | None
) -> Metadata:
    """`labels` are those that a coordinate has so far."""
    values = block.values
    if old is None:
        directory.mkdir()
        old = chunks.empty_array(directory.name, values.shape, block.attrs)
    if labels is not None and directory.name != "time":
        if values[: len(labels)].tolist() != labels.tolist():
            # Under other names, so that one rename of the root switches both the labels and the rows.
            old = old | {"shape": [0], "chunk_key_encoding": other_keys(old)}
        # A block repeats the labels that are already stored.
        values = values[old["shape"][0] :]
        if not len(values):
            return old
    array = chunks.append(directory, old, values)
    sync_to_disk(directory)
    return array


def _blank_array(directory: Path, variable: xr.Variable) -> Metadata:
    directory.mkdir(exist_ok=True)
    array = chunks.empty_array(directory.name, variable.shape, variable.attrs)
    if directory.name in COORDINATES:
        return _append_array(directory, array, variable, None)
    array["shape"] = list(variable.shape)
    chunks.write_missing_chunks(directory, array)
    return array


def _stored_labels(store: Path, root: Root) -> dict[str, np.ndarray]:
    """Return every coordinate's labels, but of time only the last."""
    time = chunks.read_rows(store / "time", root.arrays["time"], max(root.rows - 1, 0))
    return {"time": time} | {dim: np.array(each, COORDINATES[dim].dtype) for dim, each in root.labels.items()}


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()


@contextmanager
def _explained(store: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            problem, remedy = "the disk is full", "free some space"
        else:
            problem, remedy = f"cannot write ({error})", "check the path and its permissions"
        message = f"{store}: {problem}. Whatever was committed is whole; {remedy} and run again."
        raise SgdlmError(message) from error
