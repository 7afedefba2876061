import signal
import threading
import warnings

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import sgdlm
from sgdlm.cli import main
from sgdlm.engines.cuda.device import device_count
from sgdlm.errors import ClusterError, DeviceError
from sgdlm.runs.update import update_store
from sgdlm.store.reader import open_store
from tests import cases

pytestmark = pytest.mark.slow

RETURNS = cases.factor_returns(days=110, series=6)


def settings(**given):
    return cases.settings(RETURNS, **{"horizon": 2, "draws": 700, "device": "cpu"} | given)


def assert_as_local(store):
    xr.testing.assert_equal(open_store(store).load(), sgdlm.run(RETURNS, None, settings()))


def on_day(day, action):
    return lambda done, _: action() if done == day else None


@pytest.mark.parametrize(
    ("workers", "threads"),
    [(2, 1), pytest.param(1, 2, marks=pytest.mark.slow), pytest.param(3, 2, marks=pytest.mark.slow)],
)
@pytest.mark.every(3)
def test_a_local_cluster_changes_no_bit(tmp_path, workers, threads):
    sgdlm.run(RETURNS, tmp_path / "s", settings(workers=workers, threads=threads))
    assert_as_local(tmp_path / "s")


def test_workers_may_join_and_die_during_a_run(cluster, tmp_path):
    def add():
        cluster.add_worker(threads=2)
        cluster.wait_for(2)

    def progress(done, _):
        if done == 10:
            add()
        elif done == 30:
            # Stopped first, so that it surely holds a task when it dies.
            cluster.workers[0].send_signal(signal.SIGSTOP)
            killer.start()

    killer = threading.Timer(1.0, lambda: cluster.workers[0].kill())
    cluster.add_worker()
    with pytest.warns(sgdlm.SgdlmWarning, match="lost worker"):
        update_store(RETURNS, tmp_path / "s", settings(scheduler=cluster.address), progress=progress)
    assert_as_local(tmp_path / "s")


@pytest.mark.parametrize(
    ("victim", "how", "message"),
    [
        ("scheduler", signal.SIGKILL, "lost the scheduler"),
        ("scheduler", signal.SIGSTOP, "lost the scheduler"),
        ("worker", signal.SIGKILL, "no usable worker for 2 s"),
    ],
)
@pytest.mark.every(2)
def test_losing_the_cluster_is_a_clear_error_and_the_next_run_resumes(
    cluster, tmp_path, victim, how, message
):
    cluster.add_worker()
    cluster.wait_for(1)
    process = cluster.scheduler if victim == "scheduler" else cluster.workers[0]
    config = settings(scheduler=cluster.address, cluster_timeout=2)
    with (
        warnings.catch_warnings(action="ignore", category=sgdlm.SgdlmWarning),
        pytest.raises(ClusterError, match=message),
    ):
        update_store(RETURNS, tmp_path / "s", config, progress=on_day(70, lambda: process.send_signal(how)))
    assert xr.open_zarr(tmp_path / "s").sizes["time"] == 64
    sgdlm.run(RETURNS, tmp_path / "s")
    assert_as_local(tmp_path / "s")


def test_a_worker_that_disagrees_takes_no_work(cluster, tmp_path, capsys):
    fault = tmp_path / "fault.py"
    fault.write_text(
        "from sgdlm.engines.cpu.engine import CpuEngine\n"
        "def dask_setup(worker, right=CpuEngine.forecast):\n"
        "    CpuEngine.forecast = lambda *arguments: 1.01 * right(*arguments)\n"
    )
    cluster.add_worker("--preload", fault)
    with pytest.raises(DeviceError, match="disagrees with the dense reference"):
        sgdlm.run(RETURNS, tmp_path / "s", settings(scheduler=cluster.address))
    cluster.add_worker()
    cluster.wait_for(2)
    with Client(cluster.address, set_as_default=False) as client:
        with pytest.warns(sgdlm.SgdlmWarning, match="takes no work"):
            sgdlm.run(RETURNS, tmp_path / "s", settings(), client=client)
        assert client.status == "running"
    assert_as_local(tmp_path / "s")
    assert main(["doctor", "--scheduler", cluster.address]) == 1
    assert capsys.readouterr().out.count("FAILED") == 1


def test_cuda_workers_are_refused_without_a_device_and_agree_with_an_emulated_one(cluster):
    if device_count():
        pytest.skip("this machine has a GPU")
    cluster.add_worker()
    config = settings(scheduler=cluster.address, device="cuda", until=RETURNS.index[33].date())
    with pytest.raises(DeviceError, match="no worker can be used"):
        sgdlm.run(RETURNS, None, config)
    for _ in range(2):
        cluster.add_worker("--preload", "tests.engines.cuda.emulator")
    cluster.wait_for(3)
    with pytest.warns(sgdlm.SgdlmWarning, match="takes no work"):
        found = sgdlm.run(RETURNS, None, config)
    expected = sgdlm.run(RETURNS[:34], None, settings())
    np.testing.assert_allclose(found.forecast_sd, expected.forecast_sd, rtol=1e-2)
    assert not found.forecast_sd.equals(expected.forecast_sd)
