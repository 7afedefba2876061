"""Start a cluster on this machine, or join one."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client, LocalCluster, Security

from sgdlm.config import Config
from sgdlm.engines.cuda.device import device_count, one_line
from sgdlm.engines.cuda.presence import startup_failure
from sgdlm.engines.threads import usable_cores
from sgdlm.errors import ClusterError, DeviceError, InputError, SgdlmWarning

# Whoever reaches a Dask port can run code, and the dashboard ignores `host` unless given its own address.
_LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.ERROR,
}


@contextmanager
def connect(config: Config, client: Client | None = None) -> Iterator[Client]:
    """The caller's own client is left open."""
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
    """A terminal sends Ctrl-C to the workers too. It is this process that should shut them down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _local_cluster(workers: int, config: Config) -> LocalCluster:
    gpus = _usable_gpus(config)
    if config.device == "cuda" or gpus:
        return _cuda_cluster(workers, gpus)
    threads = config.threads or max(1, usable_cores() // workers)
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=True,
        memory_limit=0,
        env={"CUDA_VISIBLE_DEVICES": ""},  # Or `auto` would find, on the workers, a GPU passed over here.
        **_LOOPBACK,
    )


def _usable_gpus(config: Config) -> int:
    if config.device == "cpu":
        return 0
    failure = startup_failure()
    if not failure:
        return device_count()
    if config.device == "cuda":
        raise DeviceError(failure)
    warnings.warn(f"using the CPU, because the GPU does not work: {failure}", SgdlmWarning, stacklevel=2)
    return 0


def _cuda_cluster(workers: int, gpus: int) -> LocalCluster:
    if workers > gpus:
        raise DeviceError(
            f"{workers} CUDA workers need a GPU each, and {gpus} can be used here. "
            "Ask for fewer, or pass --device cpu; `sgdlm doctor` tells more."
        )
    try:
        from dask_cuda import LocalCUDACluster
    except ImportError as error:
        raise DeviceError(
            f"Dask-CUDA cannot be imported ({one_line(error)}). "
            "Install sgdlm[cuda12] or sgdlm[cuda13], whichever matches CuPy, or leave out --workers."
        ) from error
    return LocalCUDACluster(n_workers=workers, **_LOOPBACK)


def _join(address: str, timeout: float) -> Client:
    try:
        if address.startswith("tls://") and Security().get_connection_args("client")["ssl_context"] is None:
            raise ValueError("Dask has no TLS certificate")
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0].rstrip(".")
        raise ClusterError(
            f"cannot join the scheduler at {address}: {cause}. Check the address and, for tls://, the "
            "certificate settings in the file that DASK_CONFIG names."
        ) from error


def _leave(client: Client) -> None:
    try:
        client.close(timeout=5)
    except OSError:
        logging.getLogger("sgdlm").info("the scheduler did not acknowledge the end of the run")
