import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from sgdlm.cli import main
from sgdlm.engines.cuda.device import device_count
from sgdlm.errors import DeviceError, NumericalError, SgdlmWarning
from sgdlm.smc.cuda import engine, selection
from sgdlm.smc.learning.local_level import particle_learning
from sgdlm.smc.resampling.kernels import METHODS
from sgdlm.smc.resampling.resample import resample
from tests.engines.cuda.emulator import emulated
from tests.engines.cuda.test_sanitizers import RUNTIMES, run_under
from tests.smc.learning.test_local_level import local_level, on_a_grid
from tests.smc.resampling.test_resample import uneven

HAS_DEVICE = device_count() > 0


@pytest.fixture
def cupy():
    selection._working_gpu.cache_clear()
    with emulated() as fake:
        yield fake
    selection._working_gpu.cache_clear()


@pytest.fixture(params=["emulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    """The CPU shim, then a real device."""
    if request.param == "emulated":
        request.getfixturevalue("cupy")
    elif not HAS_DEVICE:
        pytest.skip("needs a CUDA device")
    return "cuda"


@pytest.mark.parametrize("method", METHODS)
def test_the_indices_are_the_cpus(device, method):
    for weights, n in [([1], 1), (np.eye(300)[200], 300), (uneven(9), 500), (uneven(16_600), 700)]:
        assert_array_equal(resample(weights, n, method, 3, device=device), resample(weights, n, method, 3))


@pytest.mark.gpu
@pytest.mark.skipif(not HAS_DEVICE, reason="needs a CUDA device")
def test_eight_million_particles():
    weights = uneven(2**23)
    assert_array_equal(resample(weights, 2**23, device="cuda"), resample(weights, 2**23))


def test_learning_follows_the_cpu_particle_for_particle(device):
    y = local_level(6, [0, 3])
    found, expected = (particle_learning(y, particles=300, device=each) for each in (device, "cpu"))
    xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_learning_matches_a_grid(device):
    y = local_level(15)
    result = particle_learning(y, particles=3000, device=device)
    for name, exact in on_a_grid(y).items():
        assert result[name].values.flat[-1] == pytest.approx(exact, rel=0.1, abs=0.02), name


def test_overflow_is_an_error(device):
    with pytest.raises(NumericalError):
        particle_learning([0, 1e60, 0, 1], particles=100, device=device)


def test_the_cycle_stays_on_the_device(cupy):
    selection.checked_gpu("cuda")
    cupy.uploaded = cupy.downloaded = 0
    particle_learning(local_level(10), particles=500, device="cuda")
    one_particle, one_step = 20, 64
    assert cupy.uploaded == one_particle
    assert cupy.downloaded <= 500 * one_particle + 11 * one_step


@pytest.mark.slow
def test_doctor_checks_these_kernels(device, capsys):
    assert main(["doctor", "--device", device]) == 0
    assert "cuda particles: resampling" in capsys.readouterr().out


def test_a_faulty_device_is_not_used(cupy, monkeypatch, tmp_path):
    header = engine.SOURCE.with_name("learning.cuh")
    (tmp_path / header.name).write_text(header.read_text().replace("0.5f * step", "step"))
    shutil.copy(header.with_name("resampling.cuh"), tmp_path)
    shutil.copy(engine.SOURCE, tmp_path)
    monkeypatch.setattr(engine, "SOURCE", tmp_path / engine.SOURCE.name)
    with pytest.raises(DeviceError, match="disagrees with the CPU"):
        resample([1, 2], 5, device="cuda")
    with pytest.warns(SgdlmWarning, match="using the CPU"):
        resample([1, 2], 5, device="auto")


@pytest.mark.exhaustive
@pytest.mark.parametrize("sanitizer", RUNTIMES)
def test_the_kernels_are_clean(sanitizer):
    result = run_under(sanitizer, engine.SOURCE, script="tests.smc.cuda.sanitized")
    assert result.returncode == 0, result.stderr
