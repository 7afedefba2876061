import pytest

from benchmarks.hosts import Hosts


def _hosts(tmp_path_factory):
    with Hosts(tmp_path_factory.mktemp("cluster")) as hosts:
        yield hosts


cluster = pytest.fixture(_hosts, name="cluster")
shared_cluster = pytest.fixture(_hosts, name="shared_cluster", scope="module")
