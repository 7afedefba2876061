import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def cluster_tools():
    """The folder that holds Dask-CUDA and the Dask operator, apart from the environment's packages."""
    folder = Path(sys.prefix) / "cluster-tools"
    if not folder.is_dir():
        pytest.fail(f"run: pip install --no-deps --target {folder} -r tests/cluster/requirements.txt")
    return folder
