import os
from collections import Counter
from pathlib import Path

import pytest


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if every := item.get_closest_marker("every"):
            if seen[item.function] % every.args[0]:
                item.add_marker(pytest.mark.exhaustive)
            seen[item.function] += 1


@pytest.fixture
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of real prices and reference figures, which are not part of the repository."""
    folder = os.environ.get("SGDLM_REFERENCE_DIR")
    if not folder:
        pytest.skip("needs real prices and reference figures: set SGDLM_REFERENCE_DIR to their folder")
    if not Path(folder).is_dir():
        pytest.fail(f"SGDLM_REFERENCE_DIR is {folder}, which is not a folder")
    return Path(folder).resolve()
