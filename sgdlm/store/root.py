"""What a store has committed: the root zarr.json, and the commit's record within it.

xarray and Zarr rewrite the root whenever they add to a store. They replace its attributes, and drop its list
of members or rebuild it from each member's own zarr.json. So all that makes a commit is recorded in the
attributes of the `state` group, whose own zarr.json they only ever copy.
"""

import json
import os
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from sgdlm.errors import InputError
from sgdlm.store.metadata import (
    METADATA_FILE,
    Metadata,
    Nodes,
    consolidated,
    for_zarr,
    group,
    read_node,
    sizes_of,
    to_json,
    top_arrays,
)
from sgdlm.store.schema import FORMAT_VERSION

# A subgroup's attributes are inside the commit, but out of the Dataset's attrs.
STATE_GROUP = "state"

StorePath = str | os.PathLike[str]


class Revision(NamedTuple):
    """A commit that wrote stored rows anew."""

    made: str  # the time, in UTC
    first_day: str  # of those rows
    last_day: str
    changes: str  # the digest of the values that changed
    issued: list[str]  # and those of the rows as they were

    @property
    def digests(self) -> list[str]:
        return [self.changes, *self.issued]


@dataclass(frozen=True)
class Root:
    """One commit. It names the files in `state` by their SHA-256 digests, and many by a count of rows."""

    attrs: Metadata
    arrays: Nodes
    state: str
    checkpoints: dict[int, str]
    checksums: dict[str, int] = field(default_factory=dict)  # of each array's last rows
    labels: dict[str, list] = field(default_factory=dict)  # of the coordinates but time
    user_attrs: Metadata = field(default_factory=dict)
    user_nodes: Nodes = field(default_factory=dict)  # arrays and groups, by path
    rewritten: bool = False  # whether another program wrote the root last
    recent: dict[int, str] = field(default_factory=dict)  # states that only make a correction quicker
    pasts: dict[int, str] = field(default_factory=dict)  # observations that no row holds
    revisions: list[Revision] = field(default_factory=list)

    @property
    def digests(self) -> set[str]:
        by_rows = (*self.checkpoints.values(), *self.recent.values(), *self.pasts.values())
        return {self.state, *by_rows, *(digest for each in self.revisions for digest in each.digests)}

    @property
    def rows(self) -> int:
        return self.arrays["time"]["shape"][0]

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: size for array in self.arrays.values() for dim, size in sizes_of(array).items()}

    @property
    def current(self) -> bool:
        """Whether it is in the format that this release writes."""
        return self.attrs.get("format_version") == FORMAT_VERSION

    def state_group(self) -> Metadata:
        record = {
            "attributes": self.attrs,
            "arrays": self.arrays,
            "checksums": self.checksums,
            "labels": self.labels,
            "user_attributes": self.user_attrs,
            "user_shapes": {name: node["shape"] for name, node in top_arrays(self.user_nodes).items()},
        }
        by_rows = {"checkpoints": self.checkpoints, "recent": self.recent, "pasts": self.pasts}
        files = {kind: {str(rows): each for rows, each in saved.items()} for kind, saved in by_rows.items()}
        revisions = [each._asdict() for each in self.revisions]
        return group({"latest": self.state, **files, "revisions": revisions, "commit": record})

    def document(self) -> Metadata:
        arrays = {name: for_zarr(array) for name, array in self.arrays.items()}
        members = {**self.user_nodes, **arrays, STATE_GROUP: self.state_group()}
        return {**group(self.user_attrs | self.attrs), "consolidated_metadata": consolidated(members)}


def local_path(path: StorePath) -> Path:
    text = os.fspath(path)
    # A URL that has been through Path has lost one of its two slashes.
    if re.match(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*:/", text):
        raise InputError(f"{text}: a store cannot be a URL. Give a directory on a local or mounted disk.")
    return Path(text).expanduser()


def is_vacant(path: Path) -> bool:
    """Whether a store could be made here without overwriting anything."""
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def latest_record(store: Path) -> Metadata:
    """Of the last commit that was begun. No shape that sgdlm wrote anywhere is larger than it says."""
    return (read_node(store / STATE_GROUP) or {}).get("attributes", {}).get("commit", {})


def read_root(path: Path) -> Root:
    """Read the last commit of a store in the current format."""
    if not (root := read_any_root(path)).current:
        raise InputError(f"{path}: an earlier release wrote this store. `sgdlm run` upgrades it.")
    return root


def read_any_root(path: Path) -> Root:
    """Read the last commit, in any format. Whatever it does not record as its own counts as the user's."""
    try:
        if is_vacant(path):
            raise InputError(f"{path}: there is no store here. Check the path, or make one with `sgdlm run`.")
        content = (path / METADATA_FILE).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise not_a_store(path) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error
    try:
        return _parse(content, path)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise not_a_store(path) from None


def _parse(content: bytes, path: Path) -> Root:
    document = json.loads(content)
    shown = document.get("attributes", {})
    members = (document.get("consolidated_metadata") or {}).get("metadata", {})
    if has_attrs := {"format_version", "sgdlm_version"} <= shown.keys():
        _check_format(shown, path)
    # Zarr lays its JSON out differently. What it lists may be stale, or come from two commits.
    rewritten = not has_attrs or STATE_GROUP not in members or not _in_own_layout(content)
    if not rewritten and shown["format_version"] < FORMAT_VERSION:
        # An upgrade is made once it is recorded: its new arrays must not be taken for a user's.
        rewritten = latest_record(path).get("attributes", {}).get("format_version") == FORMAT_VERSION
    saved = ((read_node(path / STATE_GROUP) or {}) if rewritten else members[STATE_GROUP])["attributes"]
    record = saved.get("commit", {})
    attrs, arrays = record.get("attributes", {}), record.get("arrays", {})
    if record:
        _check_format(attrs, path)
    # What was wiped along with sgdlm's attributes was not deleted on purpose.
    wiped = {} if has_attrs else record.get("user_attributes", {})
    return Root(
        attrs,
        arrays,
        saved["latest"],
        {int(rows): digest for rows, digest in saved["checkpoints"].items()},
        record.get("checksums", {}),
        record.get("labels", {}),
        user_attrs={name: value for name, value in (wiped | shown).items() if name not in attrs},
        user_nodes={name: members[name] for name in members.keys() - {*arrays, STATE_GROUP}},
        rewritten=rewritten,
        recent={int(rows): digest for rows, digest in saved.get("recent", {}).items()},
        pasts={int(rows): digest for rows, digest in saved.get("pasts", {}).items()},
        revisions=[Revision(**each) for each in saved.get("revisions", [])],
    )


@lru_cache(maxsize=1)
def _in_own_layout(content: bytes) -> bool:
    """Kept, since a night reads the same root many times, and indenting JSON is slow."""
    return content == to_json(json.loads(content))


def _check_format(attrs: Metadata, path: Path) -> None:
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: written by sgdlm {attrs['sgdlm_version']} in format {attrs['format_version']}, "
            f"but this release knows formats up to {FORMAT_VERSION}. Upgrade sgdlm."
        )


def not_a_store(path: Path) -> InputError:
    return InputError(
        f"{path}: not an sgdlm store, or its {METADATA_FILE} is damaged. "
        "Give another path, or restore the store from a backup."
    )
