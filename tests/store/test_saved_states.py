import dataclasses
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from sgdlm.runs.settings import stored_config
from sgdlm.runs.specification import specify
from sgdlm.store.reader import load_state, open_store
from sgdlm.store.saved_states import STORED_KEYS, restore_state, state_arrays

NESTED = {
    "history",
    "recent",
    "spacing",
    "trading",
    "levels",
    "clock",
    "form",
    "law",
    "belief",
    "own",
    "layout",
    "prior",
    "parts",
    "model",
    "margins",
    "dependence",
}
NOT_STORED = {"spare"}


@pytest.mark.parametrize("kind", STORED_KEYS, ids=lambda kind: kind.__name__)
def test_every_field_has_a_key(kind):
    fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    assert set(STORED_KEYS[kind]) == set(fields) - NESTED - NOT_STORED


def test_a_released_state_is_saved_again_as_it_was(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "formats/version-1.zip", tmp_path)
    store = tmp_path / "store.zarr"
    _, released = load_state(store)
    again = state_arrays(restore_state(released, specify(stored_config(open_store(store)))))
    assert again.keys() == released.keys()
    for key, values in released.items():
        assert_array_equal(again[key], values, strict=True)
