"""Who may talk to the cluster that `--workers` starts, and what a wrong TLS setting tells its user."""

import asyncio
import json
from http.client import HTTPConnection

import dask
import psutil
import pytest
from distributed import Security, rpc

import sgdlm
from sgdlm.engines.cluster.connection import connect
from sgdlm.errors import ClusterError

LOCAL = sgdlm.Config(workers=1, device="cpu", threads=1)
TLS_REQUIRED = {"distributed.comm.require-encryption": True}


@pytest.fixture(scope="module")
def client():
    # A user's own demand for TLS, without any certificate, must not stop it.
    with dask.config.set(TLS_REQUIRED):
        manager = connect(LOCAL)
        client = manager.__enter__()
    yield client
    manager.__exit__(None, None, None)


def members(client):
    """The addresses of the scheduler, the worker and its nanny."""
    ((worker, facts),) = client.scheduler_info()["workers"].items()
    return [client.scheduler.address, worker, facts["nanny"]]


def http_ports(client):
    worker = client.run(lambda dask_worker: dask_worker.http_server.port)
    return [client.cluster.scheduler.http_server.port, *worker.values()]


def identity(address, security):
    async def ask():
        async with rpc(address, connection_args=security.get_connection_args("client"), timeout=1) as server:
            return await server.identity()

    return asyncio.run(ask())


def test_it_listens_on_loopback_only(client):
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    found = {s.laddr for process in family for s in process.net_connections() if s.status == "LISTEN"}
    ports = [int(address.rpartition(":")[2]) for address in members(client)] + http_ports(client)
    assert found >= {("127.0.0.1", port) for port in ports}
    assert {address.ip for address in found} == {"127.0.0.1"}


@pytest.mark.parametrize("member", range(3), ids=["scheduler", "worker", "nanny"])
def test_only_a_client_with_its_key_is_answered(client, member):
    address = members(client)[member]
    assert "id" in identity(address, client.security)

    # It trusts the cluster, so that the refusal is the cluster's own.
    stranger = Security.temporary()
    stranger.tls_ca_file = client.security.tls_ca_file
    with pytest.raises(OSError):
        identity(address, stranger)
    with pytest.raises(OSError):
        identity(address.replace("tls://", "tcp://"), Security(require_encryption=False))


def test_its_http_ports_serve_nothing(client):
    for port in http_ports(client):
        connection = HTTPConnection("127.0.0.1", port, timeout=30)
        connection.request("GET", "/sitemap.json")
        assert json.load(connection.getresponse()) == {"paths": ["/sitemap.json"]}
        connection.close()


@pytest.mark.parametrize("scheme", ["tls://", "tcp://", ""])
def test_joining_with_tls_required_and_no_certificate_is_a_clear_error(client, scheme):
    config = sgdlm.Config(scheduler=client.scheduler.address.replace("tls://", scheme), cluster_timeout=2)
    with (
        dask.config.set(TLS_REQUIRED),
        pytest.raises(ClusterError, match="no TLS certificate"),
        connect(config),
    ):
        pass


def test_a_setting_that_stops_the_workers_is_a_clear_error():
    wrong = dask.config.set({"distributed.comm.tls.min-version": 1.0})
    with wrong, pytest.raises(ClusterError, match=r"cannot start the workers.*min-version"), connect(LOCAL):
        pass
