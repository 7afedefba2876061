"""A Dask scheduler and workers in processes of their own, as on several hosts, but on loopback."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client

_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
# Dask's monitors take 4% of a core in each idle process. Here dozens of processes share a few cores.
_QUIET = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}
_START_SECONDS = 600


@contextmanager
def hosts(workers: int) -> Iterator[Client]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        file = str(Path(folder, "scheduler.json"))

        def start(program: str, *options: str) -> None:
            command = [sys.executable, "-m", f"distributed.cli.{program}", "--scheduler-file", file]
            process = subprocess.Popen(
                [*command, *_LOOPBACK, *options], env=os.environ | _QUIET, stderr=subprocess.DEVNULL
            )
            cleanup.enter_context(process)
            cleanup.callback(process.kill)

        start("dask_scheduler", "--port", "0")
        options = "--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--local-directory", folder
        for _ in range(workers):
            start("dask_worker", *options)
        with Client(scheduler_file=file, timeout=_START_SECONDS, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=_START_SECONDS)
            yield client
