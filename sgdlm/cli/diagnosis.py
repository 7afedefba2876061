"""Versions, devices, and each engine checked against the dense reference."""

import platform
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

from sgdlm.config import Config
from sgdlm.engines.checks import check_engine
from sgdlm.engines.cluster.engine import ClusterEngine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.cuda.presence import startup_failure
from sgdlm.engines.selection import open_engine
from sgdlm.errors import DeviceError
from sgdlm.smc.cuda.checks import check_particles
from sgdlm.smc.cuda.engine import CudaParticles

_PACKAGES = ("sgdlm", "numpy", "scipy", "numba", "xarray", "zarr", "distributed")
_GPU_PACKAGES = ("cupy-cuda12x", "cupy-cuda13x", "dask-cuda")


class Finding(NamedTuple):
    subject: str
    text: str
    failed: bool = False


def examine(config: Config) -> Iterator[Finding]:
    yield Finding("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    yield Finding("packages", ", ".join(filter(None, map(_installed, _PACKAGES + _GPU_PACKAGES))))
    yield _examine_device("cpu", config)
    if config.workers or config.scheduler:
        yield from _examine_cluster(config)
    elif config.device != "cpu" and (failure := startup_failure()):
        yield Finding("cuda", failure, failed=True)
    elif config.device != "cpu":
        finding = _examine_device("cuda", config)
        # Having no GPU is no fault unless one was asked for.
        yield finding._replace(failed=finding.failed and (config.device == "cuda" or device_count() > 0))
        if not finding.failed:
            yield _examine_particles()


def _installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return ""


def _examine_device(device: str, config: Config) -> Finding:
    try:
        engine = CudaEngine() if device == "cuda" else CpuEngine(config.threads)
        error = check_engine(engine, engine.description)
    except DeviceError as refusal:
        return Finding(device, str(refusal), failed=True)
    return Finding(device, f"{engine.description}, within {error:.0e} of the dense reference")


def _examine_particles() -> Finding:
    try:
        error = check_particles(CudaParticles())
    except DeviceError as refusal:
        return Finding("cuda particles", str(refusal), failed=True)
    return Finding("cuda particles", f"resampling and particle learning, within {error:.0e} of the CPU")


def _examine_cluster(config: Config) -> Iterator[Finding]:
    with open_engine(config) as engine:
        assert isinstance(engine, ClusterEngine)
        yield from (Finding(worker, text) for worker, text in engine.roster.accepted.items())
        yield from (Finding(worker, text, failed=True) for worker, text in engine.roster.refused.items())
        error = check_engine(engine, engine.description)
        yield Finding("cluster", f"{engine.description}, within {error:.0e} of the dense reference")
