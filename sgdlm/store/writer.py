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
from sgdlm.store.appending import NO_COMMIT, append_array, appended
from sgdlm.store.draft import Draft
from sgdlm.store.durable import sync_to_disk
from sgdlm.store.metadata import METADATA_FILE, Metadata
from sgdlm.store.root import STATE_GROUP, Root, StorePath, is_vacant, local_path, read_any_root, read_root
from sgdlm.store.schema import COORDINATES
from sgdlm.store.states import (
    NO_CHECKPOINTS,
    NOT_FOR_REVISIONS,
    ForRevisions,
    SavedState,
    remove_states,
    write_state,
)
from sgdlm.store.vintages import Superseded, copy_vintages, save_vintage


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
        self._draft: Draft | None = None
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
        for_revisions: ForRevisions = NOT_FOR_REVISIONS,
        *,
        relabel: bool = False,
    ) -> None:
        """Append `block` and save the `state` that follows it: all of it, or nothing.

        `checkpoints` are states to keep for good, by the number of rows that precede them. With `relabel`,
        the block's labels of series and node replace the stored ones, position by position.
        """
        if not self.exists:
            self.create([(block, state, checkpoints, for_revisions)])
            return
        with self._writing():
            if self._draft:
                self._draft.append(block, state, checkpoints, for_revisions)
            else:
                _write_commit(self._path, self._settled(), block, state, checkpoints, for_revisions, relabel)

    @contextmanager
    def revising(self, superseded: Superseded) -> Iterator[None]:
        """Have the block's commits replace the `superseded` rows: all of them at its end, or none."""
        store = self._path
        with self._writing():
            old = self._settled()
            revisions = [*old.revisions, save_vintage(store, old, superseded)]
            draft = self._draft = Draft(store, replace(old, revisions=revisions), superseded.kept)
        try:
            yield
            with self._writing():
                publishing.publish(store, root := publishing.with_additions(store, draft.finished()))
                publishing.remove_leftovers(store, publishing.under_usual_keys(store, root))
        except BaseException:
            with suppress(SgdlmError, OSError), self._busy:  # The next writer would tidy up, too.
                self._clear_leftovers()
            raise
        finally:
            self._draft = None

    def create(
        self,
        commits: Iterable[tuple[xr.Dataset, SavedState, Mapping[int, SavedState], ForRevisions]],
        additions_of: tuple[Path, Root] | None = None,
    ) -> None:
        """Make a new store, which appears only once it has all of these commits.

        It also gets the revisions of the store `additions_of`, and what users added to that. It must have
        that store's first rows and series.
        """
        if self.exists:
            raise InputError(f"{self._shown} already exists. Give a new path.")
        with self._writing():
            for earlier, commit in enumerate(commits):
                _write_commit(self._staging, read_root(self._staging) if earlier else NO_COMMIT, *commit)
            if additions_of:
                root, attrs = read_root(self._staging), additions_of[1].user_attrs
                nodes = additions.copy_into(self._staging, root.sizes, *additions_of)
                last = np.datetime_as_string(commit[0]["time"].values[-1], "D")
                revisions = copy_vintages(*additions_of, self._staging, str(last))
                root = replace(root, user_attrs=attrs, user_nodes=nodes, revisions=revisions)
                publishing.publish(self._staging, root)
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

    def _settled(self) -> Root:
        root = read_root(self._path)
        return publishing.settle(self._path, root) if root.rewritten else root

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
    old: Root,
    block: xr.Dataset,
    state: SavedState,
    checkpoints: Mapping[int, SavedState],
    for_revisions: ForRevisions = NOT_FOR_REVISIONS,
    relabel: bool = False,
) -> None:
    if old.arrays:
        additions.check_lengths(store, additions.user_nodes(store, old), old)
    root = appended(store, old, block, state, checkpoints, for_revisions, relabel)
    publishing.publish(store, publishing.with_additions(store, root))
    if old.arrays:
        remove_states(store, old.digests - root.digests)


def _blank_array(directory: Path, variable: xr.Variable) -> Metadata:
    directory.mkdir(exist_ok=True)
    array = chunks.empty_array(directory.name, variable.shape, variable.attrs)
    if directory.name in COORDINATES:
        return append_array(directory, array, variable, None)
    array["shape"] = list(variable.shape)
    chunks.write_missing_chunks(directory, array)
    return array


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
