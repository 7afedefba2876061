"""A Dask scheduler and workers in processes of their own, as on several hosts, but on loopback."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from distributed import Client

_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
_SCHEDULER_SECONDS = 60


class Hosts:
    """The processes log to a file in `folder`. Any may be killed early, as the cluster's tests do."""

    def __init__(self, folder: Path, environment: dict[str, str] | None = None) -> None:
        self._folder, self._environment = folder, environment or {}
        self.workers: list[subprocess.Popen] = []
        file = folder / "scheduler.json"
        self.scheduler = self._start("dask_scheduler", "--port", "0", "--scheduler-file", file)
        deadline = time.monotonic() + _SCHEDULER_SECONDS
        while not (file.exists() and file.read_text().endswith("}")):
            if time.monotonic() > deadline or self.scheduler.poll() is not None:
                self._stop()
                raise RuntimeError(f"the scheduler did not start:\n{(folder / 'log').read_text()}")
            time.sleep(0.05)
        self.address: str = json.loads(file.read_text())["address"]

    def __enter__(self) -> "Hosts":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def add_worker(self, *arguments: object, threads: int = 1) -> None:
        options = "--no-nanny", "--nthreads", threads, "--local-directory", self._folder
        self.workers.append(self._start("dask_worker", self.address, *options, *arguments))

    def wait_for(self, workers: int) -> None:
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=90)

    def _start(self, program: str, *arguments: object) -> subprocess.Popen:
        command = [sys.executable, "-m", f"distributed.cli.{program}", *_LOOPBACK, *map(str, arguments)]
        with (self._folder / "log").open("a") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | self._environment)

    def _stop(self) -> None:
        for process in [*self.workers, self.scheduler]:
            process.kill()
            process.wait()
