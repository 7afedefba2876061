from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import sgdlm
from sgdlm.cli import main
from sgdlm.engines import checks, local
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cpu.sweeps import make_sweeps
from sgdlm.engines.cuda import engine as cuda
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.plan import PANEL, SMALL_PIVOT, make_plan
from sgdlm.errors import DeviceError
from tests import cases
from tests.engines.cuda.emulator import emulated, sources_with

without_gpu = pytest.mark.skipif(device_count() > 0, reason="this machine has a GPU")


class Unweighted(CpuEngine):
    def importance_sums(self, *arguments):
        sums = super().importance_sums(*arguments)
        return replace(sums, moments=0 * sums.moments)


class Silent(CpuEngine):
    def forecast(self, *arguments):
        paths = super().forecast(*arguments)
        paths[-1, -1, -1] = np.nan
        return paths


@pytest.mark.slow
def test_a_sound_engine_passes(engine):
    assert 0 < checks.check_engine(engine, "it") < 2e-4


@pytest.mark.parametrize(("faulty", "part"), [(Unweighted, "moments"), (Silent, "paths")])
def test_a_faulty_engine_is_refused(faulty, part):
    with pytest.raises(DeviceError, match=f"it disagrees.*{part}"):
        checks.check_engine(faulty(), "it")


@pytest.mark.parametrize(
    ("kernel", "part"),
    [
        ("add_day", "quantiles"),
        ("add_gains", "quantiles"),
        ("sum_clipped", "clipped sums"),
        ("select_ranks_f32", "quantiles"),
        ("count_bins_f64", "quantiles from a search"),
        ("count_outcomes", "ranks of outcomes"),
        ("count_runaways", "counts of runaway paths"),
        ("sum_windows", "sums of portfolio gains"),
        ("add_products", "sums of products"),
    ],
)
def test_a_summary_that_misses_some_draws_is_refused(kernel, part, monkeypatch):
    for comparison in ("_compare", "_compare_shapes"):
        monkeypatch.setattr(checks, comparison, lambda *_: [])
    with emulated():
        engine = CudaEngine()
    sound = engine._launch

    def with_fewer_blocks(name, blocks, *given, **how):
        sound(name, max(blocks - 4, 1) if name == kernel else blocks, *given, **how)

    engine._launch = with_fewer_blocks
    with pytest.raises(DeviceError, match=f"it disagrees with the host: its {part}"):
        checks.check_engine(engine, "it")


@pytest.mark.parametrize(
    ("header", "fault"),
    [
        ("tail.cuh", ("value -= left[k] * above[k]", "value += left[k] * above[k]")),
        ("elimination.cu", ("blockIdx.x) * size;", "blockIdx.x) * size; head_rounds = 0;")),
        ("pivoting.cuh", ("sign = -sign", "sign = 1")),
    ],
    ids=["panels", "global memory", "pivoting"],
)
@pytest.mark.slow
def test_a_fault_on_any_path_of_the_elimination_is_refused(header, fault, tmp_path, monkeypatch):
    monkeypatch.setattr(cuda, "SOURCES", sources_with(tmp_path, header, *fault))
    with emulated(), pytest.raises(DeviceError, match="it disagrees with the dense reference"):
        checks.check_engine(CudaEngine(), "it")


def test_summaries_are_checked_only_on_a_device_of_this_process(monkeypatch):
    monkeypatch.delattr(checks, "_summaries")
    host = CpuEngine(1)
    remote = SimpleNamespace(importance_sums=host.importance_sums, forecast=host.forecast)
    assert checks.check_engine(remote, "it") == checks.check_engine(host, "it")


def test_faulty_sweeps_are_refused(monkeypatch):
    def with_two_parents_swapped(plan):
        sweeps = make_sweeps(plan)
        sweeps.parent[:2] = sweeps.parent[[1, 0]]
        return sweeps

    monkeypatch.setattr("sgdlm.engines.cpu.engine.make_sweeps", with_two_parents_swapped)
    with pytest.raises(DeviceError, match="its swept paths"):
        checks.check_engine(CpuEngine(1), "it")


def test_the_cases_reach_the_head_the_tail_and_the_careful_path():
    plan = make_plan(checks._general_case()[0])
    assert plan.schedule.head > 0 and plan.tail >= 3 * PANEL
    graph, prior = checks._small_pivot_case()
    first = np.argsort(make_plan(graph).schedule.position)[:2]
    matrix = graph.matrix(graph.coefficients(prior.mean))
    assert abs(np.linalg.det(matrix[first][:, first])) < SMALL_PIVOT / 100 < 0.1 < abs(np.linalg.det(matrix))


@without_gpu
@pytest.mark.parametrize("cluster", [{}, {"workers": 2}])
def test_cuda_never_falls_back(tmp_path, cluster):
    returns = cases.factor_returns()
    with pytest.raises(DeviceError):
        sgdlm.run(returns, tmp_path / "s", cases.settings(returns, device="cuda", **cluster))
    assert not list(tmp_path.iterdir())


def test_auto_says_why_it_passes_over_a_gpu(monkeypatch):
    monkeypatch.setattr(local, "device_count", lambda: 1)
    monkeypatch.setattr(local, "CudaEngine", Unweighted)
    with pytest.warns(sgdlm.SgdlmWarning, match="using the CPU.*disagrees"):
        assert type(local.local_engine("auto", 1)) is CpuEngine


@without_gpu
def test_doctor_fails_only_for_a_device_that_was_asked_for(capsys):
    assert main(["doctor"]) == 0
    assert "of the dense reference" in capsys.readouterr().out
    assert main(["doctor", "--device", "cuda"]) == 1
    assert "cuda: FAILED" in capsys.readouterr().out
