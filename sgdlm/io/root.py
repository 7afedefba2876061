"""The root zarr.json, whose consolidated metadata alone says what a store has committed."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sgdlm.errors import InputError
from sgdlm.io.schema import FORMAT_VERSION

METADATA_FILE = "zarr.json"
# Saved states are listed in a subgroup's attributes: inside the commit, but out of the Dataset's attrs.
STATE_GROUP = "state"

Metadata = dict[str, Any]
StorePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Root:
    """One commit. `state` and `checkpoints`, which go by row count, are SHA-256 digests of saved states."""

    attrs: Metadata
    arrays: dict[str, Metadata]
    state: str
    checkpoints: dict[int, str]

    @property
    def rows(self) -> int:
        return self.arrays["time"]["shape"][0]

    def state_group(self) -> Metadata:
        checkpoints = {str(rows): digest for rows, digest in self.checkpoints.items()}
        return _group({"latest": self.state, "checkpoints": checkpoints})

    def document(self) -> Metadata:
        members = {**self.arrays, STATE_GROUP: self.state_group()}
        consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
        return {**_group(self.attrs), "consolidated_metadata": consolidated}


def to_json(document: Metadata) -> bytes:
    return json.dumps(document, indent=1, sort_keys=True).encode()


def local_path(path: StorePath) -> Path:
    text = os.fspath(path)
    # A URL that has been through Path has lost one of its two slashes.
    if re.match(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*:/", text):
        raise InputError(f"{text}: a store cannot be a URL. Give a directory on a local or mounted disk.")
    return Path(text).expanduser()


def is_vacant(path: Path) -> bool:
    """Whether a store could be made here without overwriting anything."""
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def read_root(path: Path) -> Root:
    try:
        if is_vacant(path):
            raise InputError(f"{path}: there is no store here. Check the path, or make one with `sgdlm run`.")
        content = (path / METADATA_FILE).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise _foreign(path) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error
    try:
        return _parse(json.loads(content), path)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise _foreign(path) from None


def _parse(document: Metadata, path: Path) -> Root:
    attrs = document["attributes"]
    written_by = attrs["sgdlm_version"]
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: written by sgdlm {written_by} in format {attrs['format_version']}, "
            f"but this release knows formats up to {FORMAT_VERSION}. Upgrade sgdlm."
        )
    members = document["consolidated_metadata"]["metadata"]
    saved = members[STATE_GROUP]["attributes"]
    arrays = {name: member for name, member in members.items() if member["node_type"] == "array"}
    checkpoints = {int(rows): digest for rows, digest in saved["checkpoints"].items()}
    return Root(attrs, arrays, saved["latest"], checkpoints)


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path}: not an sgdlm store, or its {METADATA_FILE} is damaged. "
        "Give another path, or restore the store from a backup."
    )


def _group(attrs: Metadata) -> Metadata:
    return {"zarr_format": 3, "node_type": "group", "attributes": attrs}
