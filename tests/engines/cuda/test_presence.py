"""Machines in every state of repair, made of a folder for /dev, a driver and a CuPy."""

import os
import sys
from types import SimpleNamespace

import pytest

from sgdlm.cli import diagnosis as doctor
from sgdlm.config import Config
from sgdlm.engines.cluster import connection
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda import device, presence
from sgdlm.engines.local import local_engine
from sgdlm.errors import DeviceError, SgdlmWarning
from sgdlm.smc.cuda.selection import checked_gpu

STUB, NO_DEVICE, UNKNOWN = 34, 100, 999


def fake_cupy(count=1, target=(8, 0), version=13000):
    def get_count():
        if isinstance(count, str):
            raise RuntimeError(count)
        return count

    runtime = SimpleNamespace(
        getDeviceCount=get_count,
        getDevice=lambda: 0,
        getDeviceProperties=lambda _: {"name": b"Tesla", "major": target[0], "minor": target[1]},
        runtimeGetVersion=lambda: version,
    )
    return SimpleNamespace(cuda=SimpleNamespace(runtime=runtime))


@pytest.fixture
def machine(monkeypatch, tmp_path):
    def build(status=0, cupy=None, file=None, visible=None):
        """`status` is cuInit's, and `cupy` may be source code."""

        def load(_):
            if status is None:
                raise OSError
            return SimpleNamespace(cuInit=lambda _: status)

        for module in (presence, device):
            monkeypatch.setattr(module, "ctypes", SimpleNamespace(CDLL=load))
        monkeypatch.setattr(presence, "_DEVICE_FILES", tmp_path)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if visible is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        if file:
            (tmp_path / file).touch()
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        if isinstance(cupy, str):
            del sys.modules["cupy"]
            (tmp_path / "cupy.py").write_text(cupy)
            monkeypatch.syspath_prepend(tmp_path)

    return build


NO_GPU = {
    "nothing": {"status": None},
    "a driver alone": {"status": NO_DEVICE, "file": "nvidiactl"},
    "the toolkit's stub": {"status": STUB},
    **{
        f"hidden by {value!r}": {"status": NO_DEVICE, "file": "nvidia0", "visible": value}
        for value in ("", "-1", "-1,0", "NoDevFiles")
    },
}
BROKEN = {
    "no CuPy": ({}, r"CuPy cannot be imported \(ModuleNotFoundError.*cuda12.*older than sm_75"),
    "broken CuPy": ({"cupy": "raise AttributeError('no float_')"}, "AttributeError: no float_"),
    "a wrapped cause": (
        {"cupy": "raise ImportError('advice ' * 99) from OSError('libnvrtc.so.13')"},
        "OSError: libnvrtc.so.13",
    ),
    "no library": ({"status": None, "file": "nvidia0"}, "cannot be loaded. Install the driver"),
    "an old driver": ({"cupy": fake_cupy("cudaErrorInsufficientDriver")}, "driver is too old.*cuda12"),
    "a failing count": (
        {"status": UNKNOWN, "cupy": fake_cupy("cudaErrorUnknown:\nunknown error")},
        "cudaErrorUnknown: unknown error.*nvidia-smi",
    ),
    "a wrong index": (
        {"status": NO_DEVICE, "file": "nvidia0", "visible": "7", "cupy": fake_cupy(0)},
        "CUDA_VISIBLE_DEVICES=7",
    ),
    "an old card": ({"cupy": fake_cupy(target=(7, 0))}, r"Tesla is sm_70.*sgdlm\[cuda12\]"),
}


@pytest.fixture
def choosers(monkeypatch):
    """Everything that chooses a device, each telling whether it took the CPU."""
    monkeypatch.setattr(connection, "LocalCluster", lambda **_: "cpu")
    return [
        lambda device: type(local_engine(device, 1)) is CpuEngine,
        lambda device: checked_gpu(device) is None,
        lambda device: connection._local_cluster(1, Config(device=device)) == "cpu",
    ]


def cuda_finding(monkeypatch):
    monkeypatch.setattr(doctor, "check_engine", lambda *_: 0.0)
    (finding,) = (each for each in doctor.examine(Config(device="auto")) if each.subject == "cuda")
    return finding


@pytest.mark.parametrize("name", NO_GPU)
def test_auto_is_silent_without_a_gpu(name, machine, choosers, monkeypatch, recwarn):
    machine(**NO_GPU[name])
    assert presence.startup_failure() is None
    assert all(takes_cpu("auto") for takes_cpu in choosers)
    assert not cuda_finding(monkeypatch).failed
    assert not recwarn.list


@pytest.mark.parametrize("name", BROKEN)
def test_a_gpu_that_cannot_start_is_explained(name, machine, choosers, monkeypatch):
    state, cause = BROKEN[name]
    machine(**state)
    for takes_cpu in choosers:
        assert takes_cpu("cpu")
        with pytest.warns(SgdlmWarning, match=f"using the CPU.*{cause}.*--device cpu"):
            assert takes_cpu("auto")
        with pytest.raises(DeviceError, match=cause):
            takes_cpu("cuda")
    assert cuda_finding(monkeypatch) == ("cuda", presence.startup_failure(), True)


@pytest.mark.parametrize(("target", "version"), [((7, 5), 13000), ((12, 0), 13000), ((6, 0), 12090)])
def test_a_card_that_its_cuda_supports_passes(target, version, machine):
    machine(cupy=fake_cupy(target=target, version=version), file="nvidia0", visible="GPU-1f")
    assert presence.startup_failure() is None


@pytest.mark.slow
def test_cpu_workers_do_not_see_a_gpu_that_was_passed_over(machine):
    machine(cupy=None, visible="0")
    with pytest.warns(SgdlmWarning, match="using the CPU"), connection.connect(Config(workers=1)) as client:
        assert list(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == [""]
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "0"


def test_a_failed_import_of_dask_cuda_is_shown_as_it_is(monkeypatch, tmp_path):
    (tmp_path / "dask_cuda.py").write_text("import bindings_that_are_missing")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "dask_cuda", raising=False)
    with pytest.raises(DeviceError, match="ModuleNotFoundError: No module named 'bindings_that_are_missing'"):
        connection._cuda_cluster(1, 1)
