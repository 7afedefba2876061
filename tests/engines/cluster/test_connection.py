"""Who may talk to the cluster that `--workers` starts, and what a wrong TLS setting tells its user."""

import asyncio
import json
import socket
import ssl
import sys
from http.client import HTTPConnection
from types import SimpleNamespace

import dask
import psutil
import pytest
from distributed import Security, rpc

import sgdlm
from sgdlm.engines.cluster import connection
from sgdlm.engines.cluster.connection import connect
from sgdlm.errors import ClusterError, DeviceError, InputError

LOCAL = sgdlm.Config(workers=1, device="cpu", threads=1)
TLS_REQUIRED = {"distributed.comm.require-encryption": True}


def listening():
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return {s.laddr for process in family for s in process.net_connections() if s.status == "LISTEN"}


@pytest.fixture(scope="module")
def before():
    return listening()


@pytest.fixture(scope="module")
def client(before):
    # A user's own demand for TLS, with certificates that are missing, must not stop it.
    lost = dict.fromkeys(["distributed.comm.tls.ca-file", "distributed.scheduler.dashboard.tls.cert"], "lost")
    with dask.config.set(TLS_REQUIRED | lost):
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


def join(address, settings, timeout=30):
    with dask.config.set(settings), connect(sgdlm.Config(scheduler=address, cluster_timeout=timeout)):
        pass


def test_it_listens_on_loopback_only(before, client):
    found = listening()
    ports = [int(address.rpartition(":")[2]) for address in members(client)] + http_ports(client)
    assert found >= {("127.0.0.1", port) for port in ports}
    # No port escapes the tests below. This process may hold other tests' servers too.
    assert {port for _, port in found - before} <= set(ports)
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
    anonymous = ssl.create_default_context(cadata=client.security.tls_ca_file)
    anonymous.check_hostname, anonymous.verify_flags = False, ssl.VERIFY_DEFAULT
    with pytest.raises(OSError):
        identity(address, SimpleNamespace(get_connection_args=lambda _: {"ssl_context": anonymous}))
    with pytest.raises(OSError):
        identity(address.replace("tls://", "tcp://"), Security(require_encryption=False))


def test_its_http_ports_serve_nothing(client):
    for port in http_ports(client):
        http = HTTPConnection("127.0.0.1", port, timeout=30)
        http.request("GET", "/sitemap.json")
        assert json.load(http.getresponse()) == {"paths": ["/sitemap.json"]}
        http.close()


@pytest.mark.parametrize("scheme", ["tls://", "tcp://", ""])
def test_joining_with_tls_required_and_no_certificate_is_a_clear_error(client, scheme):
    with pytest.raises(InputError, match="no TLS certificate"):
        join(client.scheduler.address.replace("tls://", scheme), TLS_REQUIRED)


@pytest.fixture(scope="module")
def certificates(client, tmp_path_factory):
    folder, stranger = tmp_path_factory.mktemp("certificates"), Security.temporary()
    for name, security in (("own", client.security), ("other", stranger)):
        (folder / f"{name}.crt").write_text(security.tls_client_cert)
        (folder / f"{name}.key").write_text(security.tls_client_key)
    (folder / "empty").touch()
    return folder


def files(folder, authority="own.crt", certificate="own.crt", key="own.key"):
    names = {"ca-file": authority, "client.cert": certificate, "client.key": key}
    return {f"distributed.comm.tls.{setting}": str(folder / name) for setting, name in names.items()}


def test_workers_divide_the_machines_cores_and_memory(monkeypatch):
    monkeypatch.setattr(connection, "usable_cores", lambda: 6)
    monkeypatch.setattr(connection, "memory_limit", lambda: 9 * 2**30)
    monkeypatch.setattr(connection, "LocalCluster", lambda **options: options)
    options = connection._local_cluster(3, sgdlm.Config(device="cpu"))
    assert (options["threads_per_worker"], options["memory_limit"]) == (2, 3 * 2**30)


def test_a_worker_knows_its_share_of_the_memory_and_is_not_stopped_for_passing_it(client):
    def facts(dask_worker):
        return dask_worker.memory_manager.memory_limit, "memory_monitor" in dask_worker.periodic_callbacks

    for nanny in (False, True):
        ((limit, watched),) = client.run(facts, nanny=nanny).values()
        assert 0 < limit <= psutil.virtual_memory().total and not watched


def test_the_right_files_join(client, certificates):
    join(client.scheduler.address, files(certificates) | TLS_REQUIRED)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"authority": "lost"}, r"lost \(no such file\)"),
        ({"certificate": "lost"}, r"lost \(no such file\)"),
        ({"authority": "empty"}, "empty.*no certificate"),
        ({"certificate": "own.key"}, "cannot set up TLS.*own.key"),
        ({"key": "other.key"}, "other.key.*mismatch"),
        ({"authority": "other.crt"}, "verify failed.*one authority"),
    ],
)
def test_wrong_files_are_the_settings_fault(client, certificates, wrong, cause):
    with pytest.raises(InputError, match=cause):
        join(client.scheduler.address, files(certificates, **wrong))


@pytest.mark.parametrize(
    ("scheme", "cause"), [("tcp://", "require TLS"), ("tsl://", "no scheduler's address")]
)
def test_a_wrong_scheme_is_the_settings_fault(client, certificates, scheme, cause):
    with pytest.raises(InputError, match=cause):
        join(client.scheduler.address.replace("tls://", scheme), files(certificates) | TLS_REQUIRED)


def test_a_key_in_the_settings_is_not_shown(client, certificates):
    key = client.security.tls_client_key
    with pytest.raises(InputError) as caught:
        join(client.scheduler.address, files(certificates, "lost") | {"distributed.comm.tls.client.key": key})
    assert key.splitlines()[1] not in str(caught.value)


def test_a_scheduler_that_is_down_is_worth_a_retry(certificates):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ClusterError, match="that it is running"):
            join(f"tls://127.0.0.1:{deaf.getsockname()[1]}", files(certificates), timeout=0.1)


@pytest.mark.parametrize(
    ("setting", "value", "cause"), [("min-version", 1.0, "min-version"), ("ciphers", "x", "cipher")]
)
def test_a_setting_that_stops_the_workers_is_a_clear_error(setting, value, cause):
    wrong = dask.config.set({f"distributed.comm.tls.{setting}": value})
    with wrong, pytest.raises(InputError, match=f"cannot set up TLS.*{cause}"), connect(LOCAL):
        pass


def test_cuda_workers_without_nvml_are_a_clear_error(monkeypatch):
    class NVMLError(Exception): ...

    def cluster(**_):
        raise NVMLError("NVML Shared Library Not Found")

    monkeypatch.setitem(sys.modules, "pynvml", SimpleNamespace(NVMLError=NVMLError))
    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=cluster))
    with pytest.raises(DeviceError, match=r"Library Not Found.*leave out --workers"):
        connection._cuda_cluster(1, 1)
