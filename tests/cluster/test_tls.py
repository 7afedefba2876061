"""A real cluster on loopback, started by the commands in the manual."""

import os
import shlex
import socket
import subprocess
import time
from contextlib import contextmanager

import psutil
import pytest
import xarray as xr
import yaml

from sgdlm.evaluation.study.simulated_market import simulate_market
from tests.cluster.deployments import BIN, CLUSTER, documented

PRICES = simulate_market(series=6, days=130).to_pandas()
SETTINGS = (
    f"--train-until {PRICES.index.date[120]} --parents 2 --draws 2000 --importance-draws 3000 --horizon 2"
)
CONFIGURE = documented("export DASK_CONFIG")
AWAIT_WORKER = "import sys, distributed; distributed.Client(sys.argv[1], timeout=60).wait_for_workers(1, 60)"


class Host:
    """A user's shell, in a home folder with the prices."""

    def __init__(self, home, port):
        self.home, self.port = home, port
        (home / "cluster").symlink_to(CLUSTER)
        PRICES.to_csv(home / "prices.csv")
        self.variables = {
            name: value for name, value in os.environ.items() if not name.startswith("DASK_")
        } | {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "HOME": str(home),
            "SCHEDULER": "127.0.0.1",
            "THIS_HOST": "127.0.0.1",
            "PORT": str(port),
        }

    def run(self, line):
        return subprocess.run(
            ["sh", "-c", line], cwd=self.home, env=self.variables, capture_output=True, text=True, timeout=300
        )

    def succeed(self, line):
        result = self.run(line)
        assert result.returncode == 0, result.stderr

    @contextmanager
    def serving(self, line):
        server = psutil.Popen(["sh", "-c", f"{CONFIGURE}; exec {line}"], cwd=self.home, env=self.variables)
        try:
            yield server
        finally:
            for process in [server, *server.children(recursive=True)]:
                process.kill()
            server.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def member(tmp_path_factory):
    # The folder's name must survive both the shell and YAML.
    host = Host(tmp_path_factory.mktemp("it's a home"), free_port())
    host.succeed(documented("cluster/make-certificates.sh"))
    return host


@pytest.fixture(scope="module")
def servers(member):
    with (
        member.serving(documented("dask scheduler")) as scheduler,
        member.serving(documented("dask worker")) as worker,
    ):
        member.succeed(f"{CONFIGURE}; python -c '{AWAIT_WORKER}' tls://127.0.0.1:{member.port}")
        yield [scheduler, worker, *worker.children(recursive=True)]


@pytest.mark.slow
def test_the_cluster_gives_the_local_result_bit_for_bit(member, servers):
    member.succeed(f"{CONFIGURE}; {documented('sgdlm doctor')}")
    member.succeed(f"{CONFIGURE}; {documented('sgdlm run')} {SETTINGS} --device cpu")
    member.succeed(f"sgdlm run prices.csv --store local.zarr {SETTINGS} --device cpu")
    remote, local = (xr.open_zarr(member.home / name).load() for name in ("forecasts.zarr", "local.zarr"))
    assert local.forecast_sd[-1].notnull().all()
    xr.testing.assert_equal(remote, local)


@pytest.mark.slow
def test_the_servers_listen_only_where_they_were_told(servers):
    sockets = [each for server in servers for each in server.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.slow
@pytest.mark.parametrize("client", ["no certificate", "plain TCP", "another cluster's certificate"])
@pytest.mark.every(3)
def test_a_stranger_is_turned_away(client, member, servers, tmp_path):
    stranger = Host(tmp_path, member.port)
    line = f"{documented('sgdlm run')} {SETTINGS} --cluster-timeout 2"
    if client == "plain TCP":
        line = line.replace("tls://", "tcp://")
    elif client == "another cluster's certificate":
        # It trusts the scheduler, so that the refusal is the scheduler's own.
        stranger.succeed(documented("cluster/make-certificates.sh"))
        stranger.succeed(f"cp {shlex.quote(str(member.home))}/sgdlm-tls/ca.pem sgdlm-tls")
        line = f"{CONFIGURE}; {line}"

    result = stranger.run(line)
    assert result.returncode in (1, 2)
    assert "Traceback" not in result.stderr
    message = result.stderr.splitlines()[-1]
    assert message.startswith("error: ")
    assert f"127.0.0.1:{member.port}" in message
    assert "TLS" in message or "certificate" in message
    assert not (tmp_path / "forecasts.zarr").exists()


@pytest.mark.slow
def test_the_readiness_probe_tells_the_truth_and_leaves_the_log_quiet(tmp_path):
    host = Host(tmp_path, free_port())
    host.succeed(documented("cluster/make-certificates.sh"))
    manifest = yaml.safe_load((CLUSTER / "kubernetes/cluster.yaml").read_text())
    (container,) = manifest["spec"]["scheduler"]["spec"]["containers"]
    assert "POD_IP" in [variable["name"] for variable in container["env"]]
    command = shlex.join(container["readinessProbe"]["exec"]["command"])
    port = str(container["ports"][0]["containerPort"])
    probe = f"{CONFIGURE}; POD_IP=127.0.0.1 {command.replace(port, str(host.port))}"
    log = tmp_path / "log"
    log.touch()

    def logged(text):
        deadline = time.monotonic() + 60
        while text not in log.read_text():
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        return log.read_text()

    assert host.run(probe).returncode != 0
    with host.serving(f"{documented('dask scheduler')} 2>log"):
        logged("Scheduler at")
        host.succeed(probe)
        before = log.read_text()
        for _ in range(3):
            host.succeed(probe)
        assert log.read_text() == before
        assert "handshake" not in before
        # What a tcpSocket probe does.
        socket.create_connection(("127.0.0.1", host.port)).close()
        logged("TLS handshake failed")


@pytest.mark.slow
def test_certificates_are_private_and_never_overwritten(member):
    folder = member.home / "sgdlm-tls"
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert set(before) == {"ca.pem", "member.pem", "dask.yaml"}
    assert all(path.stat().st_mode & 0o077 == 0 for path in [folder, *folder.iterdir()])
    member.succeed("openssl verify -x509_strict -CAfile sgdlm-tls/ca.pem sgdlm-tls/member.pem")

    again = member.run(documented("cluster/make-certificates.sh"))
    assert (again.returncode, "Name a new folder" in again.stderr) == (2, True)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
