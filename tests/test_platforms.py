"""A machine on which sgdlm cannot run hears so at once."""

import importlib
import os
import platform
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from packaging import tags

import sgdlm

INTEL_MAC = list(tags.mac_platforms((15, 0), "x86_64"))


def import_on(monkeypatch, wheels, numba=None):
    monkeypatch.setattr(tags, "platform_tags", lambda: iter(wheels))
    monkeypatch.setitem(sys.modules, "numba", numba)
    runpy.run_path(sgdlm.__file__)


def test_windows_is_sent_to_wsl(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"Windows.*WSL"):
        patch.setattr(sys, "platform", "win32")
        runpy.run_path(sgdlm.__file__)


@pytest.mark.parametrize(
    "wheels",
    [
        INTEL_MAC,
        list(tags.mac_platforms((11, 0), "arm64")),
        ["musllinux_1_2_x86_64"],
        ["manylinux_2_17_x86_64"],
    ],
)
def test_a_platform_without_a_wheel_of_numba_is_refused(monkeypatch, wheels):
    with pytest.raises(ImportError, match=r"no wheel.*container"):
        import_on(monkeypatch, wheels)


def test_apple_silicon_is_not_refused(monkeypatch):
    import_on(monkeypatch, tags.mac_platforms((15, 0), "arm64"))


def test_a_numba_of_the_users_own_will_do(monkeypatch):
    import_on(monkeypatch, INTEL_MAC, importlib.import_module("numba"))


@pytest.mark.exhaustive
@pytest.mark.skipif(platform.system() != "Linux", reason="it poses as an old Linux")
def test_pip_stops_before_it_looks_for_numba(tmp_path):
    # PEP 600 lets a module of this name disown wheels. An isolated build would not see it.
    (tmp_path / "_manylinux.py").write_text("def manylinux_compatible(*_): return False")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip = [tmp_path / "venv/bin/pip", "install"]
    subprocess.run([*pip, "hatchling"], check=True)
    result = subprocess.run(
        [*pip, "--no-build-isolation", "--no-index", Path(__file__).parents[1]],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode and "error: sgdlm needs Numba" in result.stderr
