"""The migration of formats 1 and 2 to the current one. No other code knows them.

Readers get its result in memory, and the next run commits it.
"""

import json
from collections.abc import Mapping
from typing import Any

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.store.reader import LastCommit
from sgdlm.store.root import StorePath, local_path, read_any_root


def open_any_format(
    path: StorePath, given: Config | None = None, *, allow_overwritten: bool = False
) -> LastCommit:
    """Open a store as one of the current format, without writing. `given` are the settings of a run."""
    store = local_path(path)
    if not (root := read_any_root(store)).current:
        from sgdlm.runs.migration.old_commit import OldCommit  # It loads the compiler.

        try:
            return OldCommit(store, root, given, allow_overwritten)
        except InputError:
            if not (root := read_any_root(store)).current:  # A run may have upgraded it meanwhile.
                raise
    return LastCommit(store, root, allow_overwritten)


def same_settings(attrs: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    """Compare a Dataset's attributes with those of its store, which may have gained settings since."""
    old, new = json.loads(attrs["settings"]), json.loads(current["settings"])
    migrated = {"market", "factors", "delta_gamma", "beta", "tail_dof"} if old.get("market") else {"market"}
    return all(old[name] == new.get(name) for name in old.keys() - migrated)
