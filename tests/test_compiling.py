"""Compiled code outlives a process, in a cache that releases and processors may share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
from sgdlm.compiling import compiled

@compiled
def shifted(x):
    return x + SHIFT

print(shifted(1), sum(shifted.stats.cache_hits.values()))
"""
KILLED_BEFORE_THE_CODE_IS_SAVED = """
import os, numba.core.caching as caching
caching.IndexDataCacheFile._save_data = lambda *_: os._exit(0)
"""


def run(folder, shift, before="", **variables):
    (folder / "release.py").write_text(f"SHIFT = {shift}" + SCRIPT)
    variables |= {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-B", "-c", before + "import release"]
    return subprocess.check_output(command, cwd=folder, env=os.environ | variables, text=True).split()


@pytest.mark.slow
def test_a_kill_after_an_upgrade_leaves_no_old_code_in_use(tmp_path):
    assert run(tmp_path, 10) == ["11", "0"]
    assert run(tmp_path, 20, KILLED_BEFORE_THE_CODE_IS_SAVED) == []
    assert run(tmp_path, 20) == ["21", "0"]
    assert run(tmp_path, 20) == ["21", "1"]


@pytest.mark.exhaustive
def test_two_processors_write_no_file_in_common(tmp_path):
    run(tmp_path, 10)
    first = {file: file.read_bytes() for file in tmp_path.rglob("*.nb?")}
    run(tmp_path, 10, NUMBA_CPU_NAME="generic")
    assert first and all(file.read_bytes() == content for file, content in first.items())
    assert run(tmp_path, 10, NUMBA_CPU_NAME="generic") == run(tmp_path, 10) == ["11", "1"]
