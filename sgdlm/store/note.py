"""Why the last run left a store behind its input, for `status` to tell.

The note lies beside the store, since a run that is refused changes nothing within it. It names the commit
that it is about, so a store that is replaced has none.
"""

import json
from contextlib import suppress
from pathlib import Path

from sgdlm.errors import InputError, warn
from sgdlm.store.root import read_any_root


def leave_note(store: Path, text: str | None) -> None:
    """Replace the note, or remove it if there is no `text`."""
    try:
        if text:
            _file(store).write_text(json.dumps({"state": read_any_root(store).state, "text": text}))
        elif _file(store).exists():
            _file(store).unlink()
    except InputError:
        return  # `status` cannot read the store either, and says so.
    except OSError as error:
        warn(f"{_file(store)} cannot be written ({error.strerror}), so `status` will not know of this run.")


def read_note(store: Path, state: str) -> str | None:
    """Return the note about the commit that ends in this state."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        note = json.loads(_file(store).read_bytes())
        return str(note["text"]) if note["state"] == state else None
    return None


def _file(store: Path) -> Path:
    store = store.resolve()
    return store.parent / f".{store.name}.sgdlm-note"
