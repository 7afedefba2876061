"""Work is sized by a container's limits, and not by its host's."""

import builtins
import io
import os
import subprocess
import sys
from types import SimpleNamespace

import distributed.system
import psutil
import pytest

from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cpu.samples import _has_room

GIB = 2**30


def version_1(quota):
    folder = "/sys/fs/cgroup/cpu,cpuacct"
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


def version_2(quota, group=""):
    return {
        "/proc/self/cgroup": f"0::{group or '/'}\n",
        f"/sys/fs/cgroup{group}/cpu.max": f"{quota} 100000\n",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
@pytest.mark.parametrize(
    ("files", "threads"),
    [
        (version_1(300_000), 3),
        (version_1(-1), 64),
        (version_2(250_000), 3),
        (version_2(10_000), 1),
        (version_2(400_000, "/system.slice/sgdlm-nightly.service"), 4),
        (version_2(10_000_000), 64),
        (version_2("max"), 64),
    ],
)
def test_threads_follow_the_quota_on_a_host_of_64_cores(files, threads, monkeypatch):
    def open_file(path, *arguments, real=open, **options):
        if path in files:
            return io.StringIO(files[path])
        if "cgroup" in str(path):
            raise FileNotFoundError(path)
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os, "process_cpu_count", lambda: 64, raising=False)
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: list(range(64)))
    monkeypatch.setattr(builtins, "open", open_file)
    assert CpuEngine().threads == threads


@pytest.mark.parametrize(("used", "kept"), [(GIB, True), (3 * GIB, False)])
def test_draws_are_kept_only_in_what_is_left_of_the_limit(used, kept, monkeypatch):
    monkeypatch.setattr(distributed.system, "MEMORY_LIMIT", 4 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GIB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=used))
    assert _has_room(GIB, None) == kept


@pytest.mark.slow
def test_unreadable_settings_of_dask_are_the_settings_fault(tmp_path):
    (tmp_path / "dask.yaml").write_text("distributed: [")
    variables = os.environ | {"DASK_CONFIG": str(tmp_path / "dask.yaml")}
    result = subprocess.run(
        [sys.executable, "-m", "sgdlm", "doctor"], env=variables, capture_output=True, text=True
    )
    assert result.returncode == 2
    assert result.stderr.startswith("error: cannot read Dask's settings") and "dask.yaml" in result.stderr
