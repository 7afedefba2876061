"""`make gpu-check`, rehearsed on the CPU emulator: it passes what is right, and nothing else."""

import os
import re
import subprocess
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import sgdlm
from benchmarks.gpu_check.__main__ import main
from benchmarks.gpu_check.agreement import check_close, check_equal
from benchmarks.gpu_check.commands import ROOT, Commands, Failed
from benchmarks.gpu_check.steps import CHECKS, TEST_FOLDERS, TIMINGS, Steps
from sgdlm.engines.cuda.device import device_count
from tests import cases

pytestmark = pytest.mark.skipif(device_count() > 0, reason="this machine can run the real thing")

CLEAN = "========= ERROR SUMMARY: 0 errors"
DRAWS = 2000


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Processes that start from here on find an emulated card, and no compute-sanitizer."""
    (tmp_path / "sitecustomize.py").write_text("from tests.benchmarks.rehearsal import install\ninstall()\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    folders = [folder for folder in os.get_exec_path() if not Path(folder, "compute-sanitizer").exists()]
    monkeypatch.setenv("PATH", os.pathsep.join(folders))
    return tmp_path


def add_sanitizer(machine, script):
    (machine / "bin").mkdir()
    (program := machine / "bin/compute-sanitizer").write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o700)


def verdicts(output):
    return dict(re.findall(r"^([\w-]+) +(passed|FAILED|NOT RUN)$", output, re.MULTILINE))


def test_without_a_card_it_says_so_and_does_nothing_else(capsys):
    assert main([]) == 1
    output = capsys.readouterr().out
    assert output.startswith("FAILED: no GPU can be used")
    assert "##" not in output


@pytest.mark.slow
def test_a_right_store_passes_but_a_missing_sanitizer_does_not(machine, capsys):
    assert main(["--tiny", "run", "sanitizer"]) == 3
    assert verdicts(capsys.readouterr().out) == {"sanitizer": "NOT RUN", "run": "passed"}


@pytest.mark.slow
def test_a_store_that_disagrees_is_caught(machine, monkeypatch, capsys):
    monkeypatch.setenv("REHEARSAL_FAULT", "1")
    assert main(["--tiny", "run"]) == 1
    output = capsys.readouterr().out
    assert verdicts(output) == {"run": "FAILED"}
    assert "forecast_sd is off by" in output


def test_later_steps_go_on_after_one_that_breaks(monkeypatch, capsys):
    monkeypatch.setattr(Steps, "card", lambda _: "a card")
    monkeypatch.setattr(Steps, "doctor", lambda _: 1 / 0)
    monkeypatch.setattr(Steps, "kernels", lambda _: "a table")
    assert main(["kernels", "doctor"]) == 1
    assert verdicts(capsys.readouterr().out) == {"doctor": "FAILED", "kernels": "passed"}


@pytest.mark.exhaustive
def test_every_step_passes(machine, monkeypatch, capsys):
    tools = Path(sys.prefix, "cluster-tools")
    monkeypatch.syspath_prepend(tools)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(machine), str(tools)]))
    with (machine / "sitecustomize.py").open("a") as file:
        file.write("import tests.cluster.start_cuda_cluster  # It fakes NVML.\n")
    monkeypatch.setenv("PYTEST_ADDOPTS", "-k 'overflow_is_an_error or indices_are_the_cpus'")
    add_sanitizer(machine, f'shift 8; "$@" && echo "{CLEAN}"')
    status, output = main(["--tiny"]), capsys.readouterr().out
    assert (status, verdicts(output)) == (0, dict.fromkeys(CHECKS + TIMINGS, "passed")), output
    assert output.count("not judged at this size") == 6


@pytest.mark.parametrize(
    "script",
    [
        "echo launched all 9 kernels; echo '========= ERROR SUMMARY: 2 errors'; exit 1",
        "echo launched all 9 kernels; echo '=== RACECHECK SUMMARY: 1 hazard displayed (0 errors, 1 warning)'",
        "echo launched all 9 kernels",
        f"echo '{CLEAN}'",
    ],
    ids=["errors", "a warning", "no summary", "no kernels"],
)
def test_a_sanitizer_that_is_not_plainly_clean_fails(machine, script):
    add_sanitizer(machine, script)
    with pytest.raises(Failed, match="racecheck"):
        steps(machine).sanitizer()


def steps(folder):
    return Steps(Commands(folder, None, 300), Namespace(tiny=True, prices=None, days=None))


@pytest.mark.slow
def test_gpu_tests_that_skip_are_a_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_ADDOPTS", "-k eight_million_particles")
    with pytest.raises(Failed, match="1 of 1 GPU tests did not run"):
        steps(tmp_path).tests()


def test_every_gpu_test_lies_where_it_looks():
    marked = [path for path in (ROOT / "tests").rglob("*.py") if re.search(r"mark\.gpu", path.read_text())]
    assert marked
    assert [path for path in marked if not path.relative_to(ROOT).as_posix().startswith(TEST_FOLDERS)] == []


def test_a_command_that_hangs_is_stopped_with_its_children(tmp_path):
    with pytest.raises(Failed, match="was stopped after 2 s") as caught:
        Commands(tmp_path, None, 2).run("hang", "sh", "-c", "sleep 600 & echo $!; wait")
    with suppress(psutil.NoSuchProcess):
        child = psutil.Process(int(str(caught.value).split()[-1]))
        psutil.wait_procs([child], 5)
        assert child.status() == psutil.STATUS_ZOMBIE


def test_make_passes_its_variables_on():
    variables = "GPU_PYTHON=echo", "STEPS=run speed", "PRICES=my prices.csv", "OUT=logs", "OPTIONS=--days 9"
    done = subprocess.run(["make", "-s", "gpu-check", *variables], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "-m benchmarks.gpu_check run speed --prices my prices.csv --out logs --days 9\n"


def run(**given):
    returns = cases.factor_returns(70, 12)
    settings = {"preset": "default", "horizon": 5, "draws": DRAWS, "importance_draws": DRAWS, "device": "cpu"}
    return sgdlm.run(returns, None, cases.settings(returns, 60, **settings | given))


@pytest.fixture(scope="module")
def store():
    return run()


def with_change(store, name, place, change):
    changed = store.copy(deep=True)
    changed[name][place] = change(changed[name][place].values)
    return changed


def test_one_bit_is_close_but_not_equal(store):
    rounded = with_change(store, "forecast_mean", {"time": 3}, lambda values: np.nextafter(values, 1))
    assert "are the CPU's" in check_close(rounded, store, DRAWS)
    with pytest.raises(Failed, match=r"differ from the plain GPU run's: forecast_mean$"):
        check_equal(rounded, store)


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("forecast_mean", {"series": 4}),
        ("forecast_quantile", {"time": 9}),
        ("cumulative_quantile", {"horizon": 4}),
        ("pit", {"series": 0}),
        ("coefficient", {"time": 9}),
        ("market_holding_value_at_risk", {}),
    ],
)
def test_other_random_numbers_in_one_slice_are_not_close(store, name, place):
    other = run(seed=1)[name][place].values
    with pytest.raises(Failed, match=f"\n{name} is off by"):
        check_close(with_change(store, name, place, lambda _: other), store, DRAWS)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("forecast_mean", lambda values: values * np.nan),
        ("forecast_quantile", lambda values: values * 1.5),
        ("coefficient", lambda values: values + 0.05),
        ("parent", lambda values: values + 1),
    ],
)
def test_one_wrong_cell_is_not_close(store, name, change):
    with pytest.raises(Failed, match=f"\n{name} "):
        check_close(with_change(store, name, {"time": 5, "series": 2}, change), store, DRAWS)


def test_stores_without_forecasts_do_not_agree(store):
    blank = with_change(store, "forecast_sd", {"time": 2}, lambda values: values * np.nan)
    with pytest.raises(Failed, match="no forecast"):
        check_equal(blank, blank)
