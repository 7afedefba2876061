"""Start a cluster on this machine, or join one."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster
from distributed.comm import get_address_host
from distributed.system import memory_limit

from sgdlm.config import Config
from sgdlm.cores import usable_cores
from sgdlm.engines.cluster import tls
from sgdlm.engines.cuda.device import device_count, one_line
from sgdlm.engines.local import gpu_if_usable
from sgdlm.errors import ClusterError, DeviceError, InputError

_LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",  # The scheduler's HTTP port would otherwise be 8787.
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": logging.ERROR,
}
# Dask always opens its HTTP ports, which ask for no key. So they get nothing to serve.
_NO_PAGES: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.dashboard.tls.cert": None,
}
# A worker's share of the memory only decides how many draws it keeps. Dask must not stop it for needing more.
_NO_MEMORY_MANAGER: dict[str, Any] = {
    f"distributed.worker.memory.{action}": False for action in ("target", "spill", "pause", "terminate")
}


@contextmanager
def connect(config: Config, client: Client | None = None) -> Iterator[Client]:
    """Start or join the cluster that `config` asks for, or yield the caller's client, which stays open."""
    if client is not None and (config.workers or config.scheduler):
        raise InputError("a client was given as well as `workers` or `scheduler`. Give only one of them.")
    with ExitStack() as cleanup:
        if config.workers:
            cluster = cleanup.enter_context(_local_cluster(config.workers, config))
            client = cleanup.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
            client.run(_ignore_interrupts)
        elif config.scheduler:
            client = _join(config.scheduler, config.cluster_timeout)
            cleanup.callback(_leave, client)
        assert client is not None
        yield client


def _ignore_interrupts() -> None:
    """Make a worker ignore Ctrl-C, which a terminal sends it too. The client shuts it down instead."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _local_cluster(workers: int, config: Config) -> LocalCluster:
    gpus = gpu_if_usable(config.device, device_count) or 0
    if config.device == "cuda" or gpus:
        return _cuda_cluster(workers, gpus)
    threads = config.threads or max(1, usable_cores() // workers)
    with dask.config.set(_NO_MEMORY_MANAGER):
        return start_cluster(
            LocalCluster,
            n_workers=workers,
            threads_per_worker=threads,
            processes=True,
            memory_limit=memory_limit() // workers,
            env={"CUDA_VISIBLE_DEVICES": ""},  # Or `auto` would find, on the workers, a GPU passed over here.
        )


def start_cluster(kind: type[LocalCluster], **options: Any) -> LocalCluster:
    """Start a cluster with its own TLS key, since any local user who reaches a Dask port can run code."""
    security = tls.temporary_security()
    try:
        with dask.config.set(_NO_PAGES):
            return kind(security=security, **options, **_LOOPBACK)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        raise (InputError if tls.is_refusal(error) else ClusterError)(
            f"cannot start the workers: {_cause(error)}. Check {tls.SETTINGS}, or leave out --workers."
        ) from error


def _cause(error: BaseException) -> str:
    """Return the innermost message, since Dask's own are often empty."""
    inner = _cause(error.__cause__) if error.__cause__ else ""
    return inner or str(error).partition("\n")[0].rstrip(".")


def _cuda_cluster(workers: int, gpus: int) -> LocalCluster:
    if workers > gpus:
        raise DeviceError(
            f"{workers} CUDA workers need a GPU each, and {gpus} can be used here. "
            "Ask for fewer, or pass --device cpu; `sgdlm doctor` tells more."
        )
    try:
        from dask_cuda import LocalCUDACluster
        from pynvml import NVMLError
    except ImportError as error:
        raise DeviceError(
            f"Dask-CUDA cannot be imported ({one_line(error)}). "
            "Install sgdlm[cuda12] or sgdlm[cuda13], whichever matches CuPy, or leave out --workers."
        ) from error
    try:
        return start_cluster(LocalCUDACluster, n_workers=workers)
    except NVMLError as error:
        raise DeviceError(
            f"Dask-CUDA cannot ask the driver's NVML library about the GPUs ({one_line(error)}). Make "
            "`nvidia-smi` work here, in a container with NVIDIA_DRIVER_CAPABILITIES=compute,utility. "
            "Or leave out --workers, to use one GPU."
        ) from error


def _join(address: str, timeout: float) -> Client:
    try:
        get_address_host(address)
    except ValueError as error:
        raise InputError(f"{address} is no scheduler's address: {error}. Write tls://HOST:PORT.") from error
    tls.check_certificates(address)
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        failure = f"cannot join the scheduler at {address}: {_cause(error)}."
        if tls.is_refusal(error):
            raise InputError(
                f"{failure} Both sides need valid TLS certificates of one authority. Check {tls.SETTINGS}."
            ) from error
        raise ClusterError(
            f"{failure} Check that it is running. If it speaks TLS, the address must begin with tls://, and "
            "the certificate must be one that it accepts."
        ) from error


def _leave(client: Client) -> None:
    try:
        client.close(timeout=5)
    except OSError:
        logging.getLogger("sgdlm").info("the scheduler did not acknowledge the end of the run")
