"""The migration of formats 1 and 2 to the current one. No other code knows them.

Readers get its result in memory, and the next run commits it.
"""

import json
from collections.abc import Mapping
from typing import Any

from sgdlm.config import Config
from sgdlm.store.reader import LastCommit
from sgdlm.store.root import StorePath, local_path, read_any_root
from sgdlm.store.schema import FORMAT_VERSION


def open_any_format(
    path: StorePath, given: Config | None = None, *, allow_overwritten: bool = False
) -> LastCommit:
    """Open a store as one of the current format, without writing. `given` are the settings of a run."""
    store = local_path(path)
    if (root := read_any_root(store)).current:
        return LastCommit(store, root, allow_overwritten)
    from sgdlm.runs.migration.old_commit import OldCommit  # It loads the compiler.

    return OldCommit(store, root, given, allow_overwritten)


def same_settings(attrs: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    """Compare the attributes of a Dataset, which xarray may have read from an old store, with a store's."""
    if attrs.get("format_version", FORMAT_VERSION) >= FORMAT_VERSION or "settings" not in attrs:
        return attrs.get("settings") == current.get("settings")
    old, new = json.loads(attrs["settings"]), json.loads(current["settings"])
    migrated = {"market", "factors", "delta_gamma", "beta"} if old.get("market") else {"market"}
    return all(old[name] == new.get(name) for name in old.keys() - migrated)
